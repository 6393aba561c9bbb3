"""What the estimators ask of the data, answered from blocks of the clean series."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints, NodeRows
from dask_cgp.numerics.graph_filters import (
    Dynamics,
    Linearisation,
    all_terms,
    horner_stages,
    shifted,
)
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.moments.window_products import Windows, sum_products
from dask_cgp.numerics.spans import as_slice
from dask_cgp.numerics.sparse_products import LANES, product

PIECES = 5
COLUMNS_OF_POWERS = 4 * LANES  # Memory: the powers of A are applied to so many at a time.


@dataclass(frozen=True)
class Clipping:
    """Residuals as Huber's loss splits them: means over time, by node.

    Each block of steps gives its share, so the blocks' add.
    """

    losses: Floats
    mean_squares: Floats  # of the clipped residuals
    inliers: Floats  # the share of steps that were not clipped

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def clip_residuals(residuals: Floats, thresholds: Floats, steps: Ints) -> tuple[Floats, Clipping]:
    """Return the outliers in (node, step) residuals, and this block's share of each's `steps`."""
    known, residuals, steps = ~np.isnan(residuals), np.nan_to_num(residuals), np.maximum(steps, 1)
    clipped = residuals.clip(-thresholds[:, None], thresholds[:, None])
    outliers, squares = residuals - clipped, np.einsum("nt,nt->n", clipped, clipped)
    losses = squares / 2 + thresholds * np.abs(outliers).sum(axis=1)
    inliers = (known & (outliers == 0)).sum(axis=1)
    return outliers, Clipping(losses / steps, squares / steps, inliers / steps)


@dataclass(frozen=True)
class TimeBlock(HoldsArrays):
    """All nodes over some steps. The methods return sums over the predicted ones."""

    values: NodeRows  # (node, column), lead-in included
    steps: Ints  # the columns that are predicted
    # What to predict, where that is not `values`. NaN is a step that does not count for the node.
    present: NodeRows | None = None
    inputs: Floats | None = None  # outside drivers, which stand in for the first factors

    def stacks(self, lags: int) -> Iterator[tuple[slice, Floats]]:
        """Yield a few of `steps` at a time, with their (lag 0..M, node, step) signals."""
        values = self.values[:]
        present = values if self.present is None else self.present[:]
        # Of a few nodes, more steps can stay in cache.
        width = LANES * max(2**12 // len(values), 1)
        for start in range(0, len(self.steps), width):
            steps = self.steps[start : start + width]
            stack = np.empty((lags + 1, len(values), len(steps)))
            for lag in range(lags + 1):
                unbroken = slice(steps[0] - lag, steps[-1] + 1 - lag)
                columns = unbroken if steps[-1] - steps[0] < len(steps) else steps - lag
                stack[lag] = (values if lag else present)[:, columns]
            yield slice(start, start + width), stack

    def row_steps(self) -> Ints:
        assert self.present is not None
        return np.count_nonzero(~np.isnan(self.present[:][:, self.steps]), axis=1)

    def own_products(self, lags: int) -> Floats:
        """Return each node's products with its own past, as (node, lag 0..M, lag 0..M)."""
        values, lag = self.values[:], np.arange(lags + 1)
        present = values if self.present is None else self.present[:]
        products = np.zeros((len(values), lags + 1, lags + 1))
        _add_terms(values[None], present, self.steps, lag, 0 * lag, np.ones(len(values)), products)
        return products

    def times(self, vectors: Floats) -> Floats:
        """Multiply (node, column) vectors by the nodes' summed products."""
        present = self.values[:][:, as_slice(self.steps)]
        return present @ (present.T @ vectors)

    def sources_and_targets(self, factors: Floats, less: Dynamics | None) -> tuple[Floats, Floats]:
        """Return the nodes and then the factors; and the nodes less what `less` predicts."""
        values = self.values[:]
        targets = values if self.present is None else self.present[:]
        if less is not None:
            targets = targets.copy()
            for own, stack in self.stacks(less.lags):
                targets[:, self.steps[own]] -= less.step(stack[1:])
        if not len(factors):
            return values, targets
        sources = np.vstack([values, factors @ values])
        if self.inputs is not None:
            sources[len(values) :][: len(self.inputs)] = self.inputs
        return sources, targets

    def fingerprints(self, seed: int) -> Floats:
        probes = np.random.default_rng(seed).standard_normal((len(self.steps), 4))
        return reduce(add, (s[0] @ probes[own] for own, s in replace(self, present=None).stacks(0)))

    def term_products(self, adjacency: csr_array, lags: int) -> Floats:
        """Return each node's products of the terms `A^j x[k - i]`, as (node, term, term)."""
        nodes, count = adjacency.shape[0], len(all_terms(lags)[0])
        return self._add_products_of_powers(
            adjacency, lags, np.ones(nodes), np.zeros((nodes, count, count))
        )

    def pooled_terms(
        self, adjacency: csr_array, roots: Floats, lags: int, share: float = 1.0
    ) -> Floats:
        """Return `term_products` summed over weighted nodes, for consecutive pieces of time.

        Only the first `share` of each piece's steps is summed, and stands for them all.
        """
        count = len(all_terms(lags)[0])
        pooled = np.zeros((PIECES, count, count))
        for total, steps in zip(pooled, np.array_split(self.steps, PIECES), strict=True):
            sample = steps[: math.ceil(share * len(steps))]
            weights = roots**2 * len(steps) / max(len(sample), 1)
            replace(self, steps=sample)._add_products_of_powers(
                adjacency, lags, weights, total[None]
            )
        return pooled

    def _add_products_of_powers(
        self, adjacency: csr_array, lags: int, weights: Floats, products: Floats
    ) -> Floats:
        """Add each node's weighted products to its own table, or to the only one."""
        (lag, power), values = all_terms(lags), self.values[:]
        present = values if self.present is None else self.present[:]
        width = max(COLUMNS_OF_POWERS * max(2**10 // len(values), 1) - lags, lags)
        tiles = (self.steps - self.steps[:1]) // width
        for steps in filter(len, np.split(self.steps, np.flatnonzero(np.diff(tiles)) + 1)):
            # A commutes with a shift in time, so each power of it serves all the lags.
            own = slice(steps[0] - lags, steps[-1] + 1)
            powers = shifted(adjacency, values[:, own], power.max())
            _add_terms(powers, present[:, own], steps - own.start, lag, power, weights, products)
        return products

    def clipped(
        self, dynamics: Dynamics, thresholds: Floats, row_steps: Ints
    ) -> tuple[Floats, Clipping]:
        """Return the values less what their residuals have beyond the thresholds."""
        present, clippings = (
            np.array((self.values if self.present is None else self.present)[:]),
            [],
        )
        for own, stack in self.stacks(dynamics.lags):
            residuals = stack[0] - dynamics.step(stack[1:])
            if self.inputs is not None and dynamics.free:
                for lag, (_, loadings) in dynamics.free.by_lag.items():
                    residuals -= (
                        loadings[:, : len(self.inputs)] @ self.inputs[:, self.steps[own] - lag]
                    )
            outliers, clipping = clip_residuals(residuals, thresholds, row_steps)
            present[:, self.steps[own]] -= outliers
            clippings.append(clipping)
        return present, reduce(add, clippings)

    def linearised(self, point: Linearisation, out: Floats | None = None) -> tuple[Floats, Floats]:
        """Return H, and the `x - U` that is regressed on it, as (node, step), in `out` if given."""
        assert not point.whole
        adjacency, c = point.adjacency, point.c
        signal, target = np.empty((2, adjacency.shape[0], len(self.steps))) if out is None else out
        for own, stack in self.stacks(len(c)):
            signal[:, own] = (filtered := horner_stages(adjacency, c, stack[1:], 1)[0])
            left = stack[0] - np.tensordot(c[:, 0], stack[1:], 1)
            if point.step != 1:  # A shorter step leaves some of the error out.
                left = point.step * left + (1 - point.step) * product(adjacency, filtered)
            target[:, own] = left
        return signal, target


def _add_terms(
    powers: Floats,
    present: Floats,
    steps: Ints,
    lag: Ints,
    power: Ints,
    weights: Floats,
    products: Floats,
) -> None:
    """Add the weighted products of each node's terms `powers[power, node, step - lag]`.

    The first term is taken from `present`. A step at which that is NaN does not count.
    """
    nodes, live = len(present), np.bincount(steps - steps[0]).astype(float)
    rows = np.arange(nodes)[:, None] + nodes * power[1:]
    windows = Windows(
        np.ascontiguousarray(powers).reshape(-1, powers.shape[2]),
        rows.ravel(),
        np.tile(steps[0] - lag[1:], nodes),
        np.arange(nodes + 1) * rows.shape[1],
        np.ascontiguousarray(present[:, steps[0] : steps[-1] + 1]),
        live,
    )
    _add_target_first(windows, weights, products)


@kernel
def _add_target_first(windows: Windows, weights: Floats, products: Floats) -> None:
    size = products.shape[1]
    own = np.empty((size, size))
    for node, weight in enumerate(weights):
        if weight == 0:
            continue
        total = products[node % len(products)]
        sum_products(windows, node, own)
        for a in range(size):
            for b in range(size):
                total[a, b] += weight * own[a - 1, b - 1]
