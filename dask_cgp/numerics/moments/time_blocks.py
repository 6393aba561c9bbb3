"""What the estimators ask of the data, answered from blocks of the clean series."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import TILE_VALUES, Flags, Floats, HoldsArrays, Ints, NodeRows
from dask_cgp.numerics.dot_products import CACHED_VALUES, window_products
from dask_cgp.numerics.graph_filters import (
    Dynamics,
    Linearisation,
    all_terms,
    horner_stages,
    shifted,
)
from dask_cgp.numerics.integer_products import (
    ROWS,
    IntegerSeries,
    PackedTiles,
    are_quicker,
    integer_error,
)
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.solvers.working_set import (
    SetArrays,
    WorkingSets,
    solve_by_moments,
    solve_ungrouped,
)
from dask_cgp.numerics.spans import as_slice, flagged
from dask_cgp.numerics.sparse_products import LANES, product, rounding_error

# Below these, narrower numbers save less time than their kernels take to compile.
MANY_SOURCES, MANY_VALUES = 384, 2**16
ROWS_FROM_DISK, PIECES = 64, 5
COLUMNS_OF_POWERS = 4 * LANES  # Memory: the powers of A are applied to so many at a time.
FEW_OF_THE_STEPS = 0.3  # Below this share, picking a row's steps out is quicker than masking.
MOST_PACKED_BYTES = 2**28  # of series that are on disk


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
        pieces = _windows_of(values[None], present, self.steps, lag, 0 * lag)
        return np.concatenate([terms @ terms.swapaxes(1, 2) for _, terms in pieces])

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
        count = len(all_terms(lags)[0])
        products = np.zeros((adjacency.shape[0], count, count))
        for nodes, terms in self._terms(adjacency, lags):
            products[nodes] += terms @ terms.swapaxes(1, 2)
        return products

    def pooled_terms(self, adjacency: csr_array, roots: Floats, lags: int) -> Floats:
        """Return `term_products` summed over weighted nodes, for consecutive pieces of time."""
        count = len(all_terms(lags)[0])
        pooled = np.zeros((PIECES, count, count))
        for total, steps in zip(pooled, np.array_split(self.steps, PIECES), strict=True):
            for nodes, terms in replace(self, steps=steps)._terms(adjacency, lags):
                flat = np.multiply(terms.swapaxes(0, 1), roots[nodes, None], order="C")
                total += (flat := flat.reshape(count, -1)) @ flat.T
        return pooled

    def _terms(self, adjacency: csr_array, lags: int) -> Iterator[tuple[slice, Floats]]:
        """Yield a few nodes, and their (node, term, step) `A^j x[k - i]` at some of the steps."""
        (lag, power), values = all_terms(lags), self.values[:]
        present = values if self.present is None else self.present[:]
        width = max(COLUMNS_OF_POWERS * max(2**10 // len(values), 1) - lags, lags)
        tiles = (self.steps - self.steps[:1]) // width
        for steps in filter(len, np.split(self.steps, np.flatnonzero(np.diff(tiles)) + 1)):
            # A commutes with a shift in time, so each power of it serves all the lags.
            own = slice(steps[0] - lags, steps[-1] + 1)
            powers = shifted(adjacency, values[:, own], power.max())
            yield from _windows_of(powers, present[:, own], steps - own.start, lag, power)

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


def _windows_of(
    powers: Floats, present: Floats, steps: Ints, lag: Ints, power: Ints
) -> Iterator[tuple[slice, Floats]]:
    """Yield a few nodes, and their terms `powers[power, node, step - lag]` as (node, term, step).

    The first term is taken from `present`. All are 0 where that is NaN, and between the `steps`.
    """
    live, now = np.bincount(steps - steps[0]), slice(steps[0], steps[-1] + 1)
    windows = sliding_window_view(powers, len(live), axis=2).swapaxes(0, 1)
    size = max(CACHED_VALUES // 4 // (len(live) * len(lag)), 1)
    for start in range(0, len(present), size):
        nodes = slice(start, start + size)
        terms = windows[nodes, power, now.start - lag]
        terms[:, 0] = present[nodes, now]
        if (skipped := np.isnan(terms[:, :1]) | (live == 0)).any():
            np.copyto(terms, 0.0, where=skipped)
        yield nodes, terms


@dataclass(frozen=True)
class WideDesign:
    """A `Design` known by its series, for when their Gram matrix would not fit.

    The targets are the last `len(live)` columns of theirs. Each lag is a window of that width in
    the sources' columns.
    """

    sources: NodeRows
    starts: Ints  # of each lag's window
    targets: NodeRows
    live: Floats  # the root of each column's weight: usually 1, and 0 where it only leads in
    source_nodes: Ints
    source_rms: Floats  # (lag, source node)
    delays: tuple[int, ...] | None = None  # the lags that are screened, if not all
    # Tiles of the sources as integers, made when first screened. Weighted designs share them.
    packed: PackedTiles = field(default_factory=PackedTiles)
    # If rows have their own steps, and the targets NaN at the others: each source's size on its
    # own. By its size on all steps, one that is seldom seen would be let in too cheaply.
    least_rms: Floats | None = None

    @classmethod
    def on_the_past(
        cls,
        sources: NodeRows,
        targets: NodeRows,
        blocks: Sequence[TimeBlock],
        rms: Floats,
        delays: tuple[int, ...] | None = None,
    ) -> Self:
        """Return the regression on `len(rms)` lags, from these blocks laid side by side."""
        live = np.concatenate([np.bincount(b.steps, minlength=b.values.shape[1]) for b in blocks])
        lags, nodes = len(rms), np.arange(rms.shape[1])
        starts = lags - np.arange(1, lags + 1)
        return cls(sources, starts, targets, live[lags:].astype(float), nodes, rms, delays)

    @classmethod
    def on_signal(cls, signal: NodeRows, target: NodeRows, rms: Floats) -> Self:
        """Return the regression of one (node, step) table on another, with no lag."""
        nodes, steps = signal.shape
        return cls(signal, np.zeros(1, int), target, np.ones(steps), np.arange(nodes), rms[None])

    def __sizeof__(self) -> int:
        held = {id(rows): rows for rows in (self.sources, self.targets)}
        return sum(rows.nbytes for rows in held.values()) + self.source_rms.nbytes

    def weighted(self, roots: Floats, rms: Floats | None = None) -> Self:
        """Return the design with these roots of weights on its predicted steps. 0 drops a step."""
        live = self.live.copy()
        live[live > 0] = roots
        sizes = self.source_rms if rms is None else np.tile(rms, (len(self.starts), 1))
        return replace(self, live=live, source_rms=sizes)

    def last(self, columns: int) -> Self:
        """Return the design on at most so many of its last columns."""
        cut = max(len(self.live) - columns, 0)
        return replace(self, starts=self.starts + cut, live=self.live[cut:])

    def rms_at(self, kept: Floats) -> Floats:
        """Return each source's root mean square on the predicted steps that are flagged."""
        live, size = self.weighted(kept).live, max(TILE_VALUES // len(self.live), 1)
        starts = range(0, self.sources.shape[0], size)
        tiles = (self.sources[start : start + size][:, -len(live) :] for start in starts)
        return np.sqrt(np.concatenate([tile**2 @ live for tile in tiles]) / live.sum())

    def with_own_steps(self, node_rms: Floats) -> Self:
        return replace(
            self, least_rms=np.pad(node_rms, (0, len(self.source_nodes) - len(node_rms)))
        )

    def rms(self) -> Floats:
        least = 0.0 if self.least_rms is None else self.least_rms[self.source_nodes]
        return np.maximum(self.source_rms, least).ravel()

    def counted(self, targets: Ints) -> Flags:
        """Flag the columns that count for each row, or in one row those that do for all."""
        if self.least_rms is None:
            return self.live[None] > 0
        return ~np.isnan(self.targets[targets][:, -len(self.live) :]) & (self.live > 0)

    def skips(self, column: int) -> Flags:
        """Flag the steps at which a regressor is a node in or just after a gap of its own."""
        lag, node = divmod(column, len(self.source_nodes))
        return np.isnan(self.targets[node : node + 1][0, self.starts[lag] :][: len(self.live)])

    def only_at(self, kept: Mapping[int, Flags]) -> Self:
        """Return the design in which some targets have only these of their steps."""
        return replace(self, targets=_FewerSteps(self.targets, kept))

    def row_steps(self, targets: Ints) -> Ints | float:
        """Count each row's steps, as at least one."""
        return self._steps if self.least_rms is None else self.counted(targets).sum(axis=1).clip(1)

    def narrowed(self, needed: Ints) -> tuple[Self, Ints]:
        count = len(self.source_nodes)
        places = np.unique(needed % count)
        narrow = replace(
            self,
            source_nodes=self.source_nodes[places],
            source_rms=self.source_rms[:, places],
            packed=PackedTiles(),
        )
        return narrow, (places + count * np.arange(len(self.starts))[:, None]).ravel()

    def moments(self, target: int, members: Ints) -> Floats:
        series, nodes, starts, present, roots = self._windows(target, members)
        steps = self._steps if self.least_rms is None else float(np.count_nonzero(roots) or 1)
        if self.least_rms is not None and steps < FEW_OF_THE_STEPS * len(roots):
            kept = np.flatnonzero(roots)
            past = series[nodes[:, None], starts[:, None] + kept]
            columns = np.vstack([past, present[kept]]) * roots[kept]
        elif self._suits_kernel(len(members)):
            return window_products(series, nodes, starts, present, roots, self._spans, 1.0 / steps)
        else:
            columns = self.columns(target, members)
        return columns @ columns.T / steps

    def negative_gradients(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        count, width = len(self.source_nodes), self.sources.shape[1]
        steps = np.reshape(self.row_steps(targets), (-1, 1))
        residuals = self.residuals(targets, coefs) * (self.live / steps)
        sizes = np.sqrt(np.einsum("rt,rt->r", residuals, residuals) * width)
        in_range = (slack > 1e-20) & (slack < 1e20)
        has_room = self.sources.nbytes or 2 * count * width <= MOST_PACKED_BYTES
        # Row by row, so that what a row finds does not depend on the others in its block.
        rounded = in_range & (integer_error(width) * sizes <= slack)
        rounded &= bool(count >= MANY_SOURCES and has_room and are_quicker())
        if rounded.all():
            yield from self._integer_products(residuals)
            return
        single = in_range & (2 * rounding_error(width) * sizes <= slack)
        dtype = np.float32 if count * width > MANY_VALUES and single[~rounded].all() else float
        exact = self._products(residuals[~rounded].astype(dtype, copy=False))
        if not rounded.any():
            yield from exact
            return
        rough = self._integer_products(residuals[rounded])
        for (first, some), (_, others) in zip(rough, exact, strict=True):
            tile = np.empty((len(targets), some.shape[1]), dtype)
            tile[rounded], tile[~rounded] = some, others
            yield first, tile

    def _tiles(self) -> Iterator[tuple[slice, list[tuple[int, int]]]]:
        """Yield a few sources, with their first regressor and their start at each screened lag."""
        count, width = len(self.source_nodes), self.sources.shape[1]
        size = min(max(TILE_VALUES // width, 64), 1024)
        lags = np.array(self.delays or range(1, len(self.starts) + 1)) - 1
        for start in range(0, count, size):
            places = zip((lags * count + start).tolist(), self.starts[lags].tolist(), strict=True)
            yield slice(start, start + size), list(places)

    def _integer_products(self, residuals: Floats) -> Iterator[tuple[int, Floats]]:
        width = self.sources.shape[1]
        lead = width - len(self.live)
        rows = IntegerSeries.of(residuals, ROWS, lead, width + lead + 1)
        for places, windows in self._tiles():
            for first, start in windows:
                yield first, rows.times(self._packed(places), lead - start)

    def _products(self, residuals: Floats) -> Iterator[tuple[int, Floats]]:
        for places, windows in self._tiles():
            values = self.sources[as_slice(self.source_nodes[places])]
            values = values.astype(residuals.dtype, copy=False)
            for first, start in windows:
                yield first, residuals @ values[:, start:][:, : len(self.live)].T

    def _packed(self, places: slice) -> IntegerSeries:
        if places.start not in self.packed:
            values = self.sources[as_slice(self.source_nodes[places])]
            self.packed[places.start] = IntegerSeries.packed(values)
        return self.packed[places.start]

    def solve(
        self, targets: Ints, sets: WorkingSets, rows: Ints, lambdas: Floats, tolerances: Floats
    ) -> tuple[Floats, Floats]:
        is_plain = isinstance(self.sources, np.ndarray) and self.least_rms is None
        if not (is_plain and sets.group == 1 and self._suits_kernel(sets.size[rows].max())):
            return solve_by_moments(self, targets, sets, rows, lambdas, tolerances)
        lags, places = np.divmod(sets.index[rows], len(self.source_nodes))
        present = np.ascontiguousarray(self.targets[targets][:, -len(self.live) :])
        windows = np.asarray(self.sources), self.source_nodes[places], self.starts[lags], present
        weights = self.live, self._spans, 1.0 / self._steps
        return _solve_windows(windows, weights, sets.arrays(), rows, lambdas, tolerances)

    def _suits_kernel(self, members: int) -> bool:
        return len(self.source_nodes) >= MANY_SOURCES and members * self._steps < CACHED_VALUES

    def mean_squares(self, targets: Ints, coefs: csr_array) -> Floats:
        residuals = self.residuals(targets, coefs)
        return np.einsum("rt,rt->r", residuals, residuals) / self.row_steps(targets)

    @cached_property
    def _steps(self) -> float:
        return float(np.count_nonzero(self.live))

    @cached_property
    def _spans(self) -> Ints:
        return flagged(self.live > 0)

    def residuals(self, targets: Ints, coefs: csr_array) -> Floats:
        residuals = np.ascontiguousarray(self.targets[targets][:, -len(self.live) :])
        lags, places = np.divmod(coefs.indices, len(self.source_nodes))
        nodes, starts, bounds = self.source_nodes[places], self.starts[lags], coefs.indptr
        for top in range(0, len(targets), ROWS_FROM_DISK):
            rows = slice(top, top + ROWS_FROM_DISK)
            first, last = bounds[top], bounds[min(rows.stop, len(targets))]
            terms = *self._rows_of(nodes[first:last]), starts[first:last], coefs.data[first:last]
            _subtract_windows(*terms, np.diff(bounds)[rows].astype(int), residuals[rows])
        if self.least_rms is not None:
            residuals[np.isnan(residuals)] = 0.0
        residuals *= self.live
        return residuals

    def columns(self, target: int, members: Ints, dtype: type = float) -> Floats:
        """Return a row for each of these regressors and, last, the target's; 0 where it skips."""
        series, nodes, starts, present, roots = self._windows(target, members)
        columns: Floats = np.empty((len(members) + 1, len(roots)), dtype)
        _take_windows(series, nodes, starts, roots, columns)
        columns[-1] = present * roots
        return columns

    def _windows(self, target: int, members: Ints) -> tuple[Floats, Ints, Ints, Floats, Floats]:
        """Return an array, the regressors' rows and starts in it, the target, and its `live`."""
        lags, places = np.divmod(members, len(self.source_nodes))
        roots, present = self.live, self.targets[target : target + 1][0, -len(self.live) :]
        if self.least_rms is not None:
            skipped = np.isnan(present)
            roots, present = roots * ~skipped, np.where(skipped, 0.0, present)
        present = np.ascontiguousarray(present)
        return *self._rows_of(self.source_nodes[places]), self.starts[lags], present, roots

    def _rows_of(self, nodes: Ints) -> tuple[Floats, Ints]:
        """Return an array that holds these sources, and their places in it."""
        if isinstance(self.sources, np.ndarray):
            return self.sources, nodes
        nodes, places = np.unique(nodes, return_inverse=True)
        return self.sources[nodes], places


@dataclass(frozen=True)
class _FewerSteps:
    targets: NodeRows
    kept: Mapping[int, Flags]
    nbytes = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.targets.shape

    def __getitem__(self, rows: slice | Ints) -> Floats:
        values = np.array(self.targets[rows])
        for own, target in zip(values, np.r_[rows].tolist(), strict=True):
            if (kept := self.kept.get(target)) is not None:
                own[-len(kept) :][~kept] = np.nan
        return values


@kernel
def _solve_windows(
    windows: tuple[Floats, Ints, Ints, Floats],
    weights: tuple[Floats, Ints, float],
    state: SetArrays,
    rows: Ints,
    lambdas: Floats,
    tolerances: Floats,
) -> tuple[Floats, Floats]:
    """Do `solve_by_moments` with no return to Python, from each row's `window_products`."""
    (series, nodes, starts, present), (roots, spans, scale) = windows, weights
    violation, mean_square = np.empty(len(rows)), np.empty(len(rows))
    for place, row in enumerate(rows):
        size = state[4][row]
        moments = window_products(
            series, nodes[place, :size], starts[place, :size], present[place], roots, spans, scale
        )
        block = np.empty((size, size))
        for a in range(size):
            for b in range(size):
                block[a, b] = moments[a, b]
        violation[place], explained = solve_ungrouped(
            block, moments[size, :size], state, row, lambdas[place], tolerances[place]
        )
        mean_square[place] = max(moments[size, size] - explained, 0.0)
    return violation, mean_square


@kernel
def _take_windows(series: Floats, rows: Ints, starts: Ints, live: Floats, out: Floats) -> None:
    for place in range(len(rows)):
        window, taken = series[rows[place], starts[place] :], out[place]
        for step in range(len(live)):
            taken[step] = window[step] * live[step]


@kernel
def _subtract_windows(
    series: Floats, rows: Ints, starts: Ints, weights: Floats, counts: Ints, out: Floats
) -> None:
    term = 0
    for place in range(len(out)):
        left = out[place]
        for _ in range(counts[place]):
            window, weight = series[rows[term], starts[term] :], weights[term]
            for step in range(len(left)):
                left[step] -= weight * window[step]
            term += 1
