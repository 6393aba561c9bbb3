"""Everything the estimators ask of the data, answered from blocks of the clean series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints
from dask_cgp.numerics.clipping import Clipping, clip_residuals
from dask_cgp.numerics.dynamics import Dynamics
from dask_cgp.numerics.linearisation import Linearisation
from dask_cgp.numerics.polynomials import all_terms, horner_stages, shifted
from dask_cgp.numerics.sheets import Sheet, joined, kept
from dask_cgp.numerics.simd import LANES
from dask_cgp.numerics.sparse import product
from dask_cgp.numerics.terms import add_node_products
from dask_cgp.numerics.wide_design import WideDesign


@dataclass(frozen=True)
class TimeBlock(HoldsArrays):
    """All nodes over some steps. The methods return sums over the predicted ones."""

    values: Sheet  # (node, column), lead-in included
    steps: Ints  # the columns that are predicted
    present: Sheet | None = None  # what to predict, where that is not `values`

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

    def own_products(self, lags: int) -> Floats:
        return reduce(add, (np.einsum("int,jnt->nij", s, s) for _, s in self.stacks(lags)))

    def fingerprints(self, seed: int) -> Floats:
        probes = np.random.default_rng(seed).standard_normal((len(self.steps), 4))
        return reduce(add, (stack[0] @ probes[own] for own, stack in self.stacks(0)))

    def term_products(self, adjacency: csr_array, lags: int) -> Floats:
        counts = np.bincount(all_terms(lags)[0])
        firsts = np.cumsum(counts) - counts
        products = np.zeros((adjacency.shape[0], counts.sum(), counts.sum()))
        for _, stack in self.stacks(lags):
            terms = [shifted(adjacency, stack[lag], counts[lag] - 1) for lag in range(lags + 1)]
            for i, j in zip(*np.triu_indices(lags + 1), strict=True):
                add_node_products(products, firsts[i], firsts[j], terms[i], terms[j])
        return products

    def clipped(
        self, given: tuple[Dynamics, Floats], total_steps: int, folder: str | None
    ) -> tuple[Self, Clipping]:
        dynamics, thresholds = given
        present, clippings = np.array(self.values[:]), []
        for own, stack in self.stacks(dynamics.lags):
            residuals = stack[0] - dynamics.step(stack[1:])
            outliers, clipping = clip_residuals(residuals, thresholds, total_steps)
            present[:, self.steps[own]] -= outliers
            clippings.append(clipping)
        return replace(self, present=kept(present, folder)), reduce(add, clippings)

    def linearised(self, point: Linearisation, folder: str | None) -> "LinearBlock":
        assert not point.whole
        adjacency, c = point.adjacency, point.c
        signal, target = np.empty((2, adjacency.shape[0], len(self.steps)))
        for own, stack in self.stacks(len(c)):
            stages = horner_stages(adjacency, c, stack[1:])
            error = point.step * (stack[0] - stages[0])
            signal[:, own], target[:, own] = stages[1], product(adjacency, stages[1]) + error
        squares = np.einsum("nt,nt->n", signal, signal)
        return LinearBlock(squares, kept(signal, folder), kept(target, folder))


@dataclass(frozen=True)
class LinearBlock(HoldsArrays):
    squares: Floats
    signal: Sheet
    target: Sheet


def lagged_design(spread: Floats, *blocks: TimeBlock, folder: str | None) -> WideDesign:
    """Return the regression on the past. `spread` is (lag 1..M, node)."""
    lags, sources = len(spread), joined([block.values for block in blocks], folder)
    presents = [block.present for block in blocks if block.present is not None]
    live = np.concatenate([np.bincount(b.steps, minlength=b.values.shape[1]) for b in blocks])
    now, *windows = (slice(lags - lag, len(live) - lag) for lag in range(lags + 1))
    targets, nodes = joined(presents, folder) if presents else sources, np.arange(spread.shape[1])
    return WideDesign(sources, tuple(windows), targets, now, live[now].astype(float), nodes, spread)


def linear_design(*blocks: LinearBlock, folder: str | None) -> WideDesign:
    signal = joined([block.signal for block in blocks], folder)
    target = joined([block.target for block in blocks], folder)
    (nodes, steps), whole = signal.shape, slice(None)
    spread = np.sqrt(np.sum([block.squares for block in blocks], axis=0) / steps)
    return WideDesign(
        signal, (whole,), target, whole, np.ones(steps), np.arange(nodes), spread[None]
    )
