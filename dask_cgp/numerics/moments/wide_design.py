"""The design of the wide route, which answers from the series and has no Gram matrix."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import TILE_VALUES, Flags, Floats, Ints, NodeRows
from dask_cgp.numerics.integer_products import (
    Instruction,
    PackedRows,
    PackedSources,
    PackedTiles,
    instruction,
    screen_packed,
)
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from dask_cgp.numerics.moments.window_products import Windows, window_moments, window_residuals
from dask_cgp.numerics.shortlists import Shortlists, offer
from dask_cgp.numerics.spans import as_slice
from dask_cgp.numerics.sparse_products import rounding_error

# Below these, narrower numbers save less time than their kernels take to compile.
MANY_SOURCES, MANY_VALUES = 384, 2**16
# Memory: series on disk stay packed up to this size. Larger ones are packed for each screen.
MOST_PACKED_BYTES = 2**27
# Time: the integer screen lists so many times the regressors that are wanted. A row in which even
# more come within its error of those is screened again, in floats.
SPARE_CANDIDATES = 5


@dataclass(frozen=True)
class WideDesign(Design):
    """A design known by its series.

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

    def squares_by_part(self, lengths: Sequence[int]) -> Floats:
        """Return each source's sums of squares over consecutive parts of the predicted steps."""
        width, size = len(self.live), max(TILE_VALUES // len(self.live) // 8, 1)
        parts = np.zeros((len(lengths), width))
        parts[np.repeat(np.arange(len(lengths)), lengths), self.live > 0] = 1.0
        starts = range(0, self.sources.shape[0], size)
        tiles = (self.sources[start : start + size][:, -width:] for start in starts)
        return np.hstack([parts @ (tile**2).T for tile in tiles])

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
        if self.least_rms is None:
            return float(np.count_nonzero(self.live))
        return self.counted(targets).sum(axis=1).clip(1)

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

    def windows(self, targets: Ints, members: Members) -> Iterator[tuple[slice, slice, Windows]]:
        """Yield a few rows at a time, the places of their members, and their values."""
        copied = 1 + members.sizes * (not isinstance(self.sources, np.ndarray))
        for rows, entries, own in members.batches(copied * len(self.live)):
            lags, places = np.divmod(own.indices, len(self.source_nodes))
            series, nodes = self._rows_of(self.source_nodes[places])
            present = np.ascontiguousarray(self.targets[targets[rows]][:, -len(self.live) :])
            starts = self.starts[lags]
            yield rows, entries, Windows(series, nodes, starts, own.indptr, present, self.live)

    def row_moments(self, targets: Ints, members: Members) -> Floats:
        bounds = members.moment_bounds
        moments = np.empty(bounds[-1])
        for rows, _, windows in self.windows(targets, members):
            window_moments(windows, moments[bounds[rows.start] :])
        return moments

    def residuals(self, targets: Ints, coefs: csr_array) -> Floats:
        """Return (row, step) residuals times the roots of the weights; 0 where a row skips."""
        residuals = np.empty((len(targets), len(self.live)))
        members, values = Members.and_values(coefs)
        for rows, entries, windows in self.windows(targets, members):
            window_residuals(windows, values[entries], residuals[rows])
        return residuals

    def mean_squares(self, targets: Ints, coefs: csr_array) -> Floats:
        residuals = self.residuals(targets, coefs)
        return np.einsum("rt,rt->r", residuals, residuals) / self.row_steps(targets)

    def columns(self, target: int, members: Ints) -> Floats:
        """Return a row for each of these regressors and, last, the target's; 0 where it skips."""
        row = Members.of_sizes(np.array([len(members)]), members)
        ((_, _, (series, nodes, starts, _, (present,), live)),) = self.windows(
            np.array([target]), row
        )
        values = np.vstack([sliding_window_view(series, len(live), axis=1)[nodes, starts], present])
        values *= live
        values[:, np.isnan(present)] = 0.0
        return values

    def negative_gradients(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        count, width = len(self.source_nodes), self.sources.shape[1]
        residuals = self._pulls(targets, coefs)
        sizes = np.sqrt(np.einsum("rt,rt->r", residuals, residuals) * width)
        single = (slack > 1e-20) & (slack < 1e20) & (2 * rounding_error(width) * sizes <= slack)
        if count * width > MANY_VALUES and single.all():
            residuals = residuals.astype(np.float32)
        for places in self._tiles():
            values = self._values(places).astype(residuals.dtype, copy=False)
            for lag in self._screened_lags.tolist():
                window = values[:, self.starts[lag] :][:, : len(self.live)]
                yield lag * count + places.start, residuals @ window.T

    def screen(
        self, targets: Ints, coefs: csr_array, weights: Floats, slack: Floats, lists: Shortlists
    ) -> None:
        rows: Ints = np.arange(len(targets))
        if len(self.source_nodes) >= MANY_SOURCES and (layout := instruction()):
            floors = lists.bars.copy()
            rows = self._screen_in_integers(targets, coefs, weights, lists, layout)
            if not rows.size:
                return
            lists.clear(rows, floors[rows])
        for first, tile in self.negative_gradients(targets[rows], coefs[rows], slack[rows]):
            lists.consider(rows, tile, first, weights)

    def _screen_in_integers(
        self,
        targets: Ints,
        coefs: csr_array,
        weights: Floats,
        lists: Shortlists,
        layout: Instruction,
    ) -> Ints:
        """Fill the lists with exact scores. Return the rows whose lists may lack a regressor."""
        residuals, lags = self._pulls(targets, coefs), self._screened_lags
        rounded = PackedRows.of(residuals, self.starts[lags], self.sources.shape[1], layout)
        limits = SPARE_CANDIDATES * lists.limits
        rough = Shortlists.empty(lists.bars, limits, lists.listed, lists.allows)
        for places in self._tiles():
            firsts = lags * len(self.source_nodes) + places.start
            screen_packed(rounded, self._packed(places, layout), firsts, weights, rough)
        order = np.argsort(-rough.scores, axis=1)
        is_filled = np.arange(order.shape[1]) < rough.counts[:, None]
        columns = np.take_along_axis(rough.columns, order, axis=1)[is_filled]
        bounds = np.take_along_axis(rough.scores, order, axis=1)[is_filled]
        listed = Members.of_sizes(rough.counts, columns)
        for rows, entries, windows in self.windows(targets, listed):
            given = columns[entries], bounds[entries], weights
            _offer_exactly(windows, residuals, rows.start, *given, lists)
        return np.flatnonzero(rough.bars > lists.bars)

    def _pulls(self, targets: Ints, coefs: csr_array) -> Floats:
        """Return the residuals, scaled so that a product with a regressor is its gradient."""
        residuals = self.residuals(targets, coefs)
        residuals *= self.live / np.reshape(self.row_steps(targets), (-1, 1))
        return residuals

    @property
    def _screened_lags(self) -> Ints:
        """Return their places among the `starts`."""
        return np.array(self.delays or range(1, len(self.starts) + 1)) - 1

    def _tiles(self) -> list[slice]:
        size = min(max(TILE_VALUES // self.sources.shape[1], 64), 2048)
        return [slice(start, start + size) for start in range(0, len(self.source_nodes), size)]

    def _values(self, places: slice) -> Floats:
        return self.sources[as_slice(self.source_nodes[places])]

    def _packed(self, places: slice, layout: Instruction) -> PackedSources:
        if (tile := self.packed.get(places.start)) is None:
            tile = PackedSources.of(self._values(places), layout)
            size = len(self.source_nodes) * self.sources.shape[1]
            if isinstance(self.sources, np.ndarray) or size <= MOST_PACKED_BYTES:
                self.packed[places.start] = tile
        return tile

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
def _offer_exactly(
    windows: Windows,
    pulls: Floats,
    first_row: int,
    columns: Ints,
    bounds: Floats,
    weights: Floats,
    lists: Shortlists,
) -> None:
    """Score each row's members, whose `bounds` fall, until none that is left can beat its bar."""
    for place in range(len(windows.present)):
        row = first_row + place
        pull = pulls[row]
        for member in range(windows.indptr[place], windows.indptr[place + 1]):
            if bounds[member] <= lists.bars[row]:
                break
            window, total = windows.series[windows.nodes[member], windows.starts[member] :], 0.0
            for step in range(len(pull)):
                total += pull[step] * window[step]
            score = abs(total) / weights[columns[member]]
            if score > lists.bars[row]:
                offer(lists, row, columns[member], score)
