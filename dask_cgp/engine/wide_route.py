"""The wide route: the lagged problem answered from the series. Nothing here grows as N squared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count, islice
from operator import add
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import identity, remembered
from dask_cgp.engine.execution import gather, gather_total, held, run
from dask_cgp.engine.problem import OWN_PRODUCT_LAGS, POOLED_VALUES, Timeline
from dask_cgp.engine.rows import LastRows, Rows, rows_at_once
from dask_cgp.engine.scratch import Scratch, side_by_side, stored
from dask_cgp.engine.series import CleanSeries
from dask_cgp.engine.tasks import Handle, Here, dealt, dealt_task, derived, share, task, total
from dask_cgp.engine.workers import thread_count
from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints, NodeRows
from dask_cgp.numerics.graph_filters import Dynamics, Linearisation
from dask_cgp.numerics.moments.covariances import TermProducts
from dask_cgp.numerics.moments.time_blocks import Clipping, TimeBlock
from dask_cgp.numerics.moments.wide_design import WideDesign

# Each task of a sum over time returns a table by node, so more would cost more than they save.
MOST_SUMS = 8


@dataclass(frozen=True)
class WideProblem:
    """A `LaggedProblem` whose clean series are on the workers, or in files they share."""

    parts: Sequence[Sequence[Handle]]  # the `TimeBlock`s of each part of `timeline`
    timeline: Timeline
    nodes: int
    lags: int
    name: str  # the identity of the data and of what was done to them, for checkpoints
    scratch: Scratch | None
    # By part, where known: the sums that `own_products` up to `OWN_PRODUCT_LAGS` follow from.
    own_sums: Floats | None
    probes: Floats  # the `fingerprints` of all the steps
    inputs: int = 0
    own_rms: Floats | None = None  # where nodes have gaps of their own
    factors: Floats | None = None
    delays: tuple[int, ...] = (1,)
    # The problem that this is some parts of, and their places. It lends its designs.
    whole: "tuple[WideProblem, list[int]] | None" = None

    @classmethod
    def of(
        cls, series: CleanSeries, timeline: Timeline, name: str, scratch: Scratch | None
    ) -> Self:
        parts = series.time_blocks(timeline, scratch.path if scratch else None)
        seeds, lags = count(), series.recipe.lags
        sums = [
            total([task(_Sums.of, block, seed=next(seeds), lags=lags) for block in own])
            for own in parts
        ]
        sums, blocks = run("Cleaning the series", sums, [block for own in parts for block in own])
        nodes, inputs = len(series.normalisation.used), len(series.normalisation.input_scale)
        if series.own_rms is not None:
            timeline = replace(timeline, counts=np.array([own.steps for own in sums]))
        found = np.array([own.products for own in sums]), np.sum([own.probes for own in sums], 0)
        parts = _in_parts(blocks, list(map(len, parts)))
        return cls(parts, timeline, nodes, lags, name, scratch, *found, inputs, series.own_rms)

    @property
    def steps(self) -> int:
        return self.timeline.steps

    @property
    def row_steps(self) -> Ints:
        return self.timeline.row_steps(self.nodes)

    def whole_on_each_worker(self) -> Handle:
        if self.scratch:
            return Here(self)
        bare = self._share(replace(self, parts=(), whole=None))
        return derived(_with_blocks, bare, *self._blocks, counts=list(map(len, self.parts)))

    def regression(self) -> Rows:
        source_rms = np.sqrt(self.own_products().diagonal(0, 1, 2).T[1:].copy())
        scratch, make = self._maker()
        design = make(_lagged_design, self._share(source_rms), *self._blocks)
        return Rows(self._by_row(design), self.nodes, self.name, rows_at_once(self.steps), scratch)

    def linearised(self, point: Linearisation) -> Rows:
        (scratch, make), shared = self._maker(), self._share(point)
        if scratch:
            design = make(_joined_linear, *(make(_linearised, b, shared) for b in self._blocks))
        else:
            design = derived(_linear_design, shared, *self._blocks)
        name = identity(self.name, point)
        return Rows(self._by_row(design), self.nodes, name, rows_at_once(self.steps), scratch)

    def held_at(self, point: Linearisation) -> Rows:
        def make() -> Rows:
            if self.whole:
                return self._on_own_steps(self.whole[0].held_at(point))
            return self.linearised(point).kept("Filtering the series")

        return self._held.get(point, make)

    def with_sources(self, factors: Floats, delays: tuple[int, ...]) -> Self:
        name, factors = (
            identity(self.name, factors, delays),
            np.pad(factors, ((self.inputs, 0), (0, 0))),
        )
        return replace(self, factors=factors, delays=delays, name=name, whole=None)

    def free_rows(self, less: Dynamics | None = None) -> Rows:
        def make() -> Rows:
            if self.whole:
                return self._on_own_steps(self.whole[0].free_rows(less))
            return self._rows_less(less)

        return self._held.get(less, make)

    series_rows = free_rows

    def covariance_times(self, vectors: Floats) -> Floats:
        return self._mean("Finding factors", TimeBlock.times, vectors)

    def own_products(self) -> Floats:
        return self._own_products

    def of_parts(self, places: list[int]) -> Self:
        return replace(
            self,
            parts=[self.parts[place] for place in places],
            timeline=self.timeline.of_parts(places),
            name=identity(self.name, places),
            own_sums=None if self.own_sums is None else self.own_sums[places].sum(axis=0)[None],
            whole=(self, places),
        )

    def up_to(self, lags: int) -> Self:
        return replace(self, lags=lags, factors=None, name=identity(self.name, lags), whole=None)

    def clipped(self, dynamics: Dynamics, thresholds: Floats) -> tuple[Self, Clipping]:
        scratch, shared = self._maker()[0], self._share((dynamics, thresholds))
        plain = {"row_steps": self.row_steps, "folder": scratch and scratch.path}
        pairs = [task(_clipped, block, shared, **plain) for block in self._blocks]
        blocks, clippings = ([task(_pick, pair, place=place) for pair in pairs] for place in (0, 1))
        (clipping,), blocks = run("Clipping outliers", [total(clippings)], blocks)
        name = identity(self.name, dynamics, thresholds)
        clipped = replace(self, parts=[blocks], name=name, scratch=scratch, own_sums=None)
        return replace(clipped, whole=None), clipping

    def fingerprints(self) -> Floats:
        return self.probes / self.steps

    def term_products(self, adjacency: csr_array) -> TermProducts:
        means = self._mean("Fitting the filters", TimeBlock.term_products, adjacency, self.lags)
        return TermProducts(self._on_own_count(means))

    def pooled_terms(self, adjacency: csr_array, roots: Floats) -> Floats:
        given = adjacency, roots, self.lags, POOLED_VALUES / (np.count_nonzero(roots) * self.steps)
        return self._mean("Comparing orders", TimeBlock.pooled_terms, *given, whole_blocks=True)

    @cached_property
    def _held(self) -> LastRows:
        return LastRows()

    def _on_own_steps(self, rows: Rows) -> Rows:
        """Return the whole problem's rows, with no weight on the steps of its other parts."""
        assert self.whole is not None
        (whole, places), lengths = self.whole, self.whole[0].timeline.lengths
        if rows.name not in whole._squares:
            squares = task(WideDesign.squares_by_part, rows.design, lengths=lengths)
            (whole._squares[rows.name],) = gather("Measuring series", [squares])
        rms = np.sqrt(whole._squares[rows.name][places].sum(axis=0) / self.steps)
        return rows.weighted(np.repeat(np.isin(range(len(lengths)), places), lengths) * 1.0, rms)

    @cached_property
    def _squares(self) -> dict[str, Floats]:
        """Keep the (part, source) sums of squares of each design, for all the folds."""
        return {}

    @property
    def _blocks(self) -> list[Handle]:
        return [block for part in self.parts for block in part]

    @cached_property
    def _own_products(self) -> Floats:
        lags = self.lags if self.factors is None else min(self.lags, OWN_PRODUCT_LAGS)
        if self.own_sums is None or lags > OWN_PRODUCT_LAGS:
            return self._on_own_count(self._mean("Measuring series", TimeBlock.own_products, lags))
        return self._on_own_count(self.own_sums[:, :, : lags + 1, : lags + 1].sum(0) / self.steps)

    def _rows_less(self, less: Dynamics | None) -> Rows:
        (scratch, make), shared = self._maker(), self._share((self.factors, less))
        pairs = [make(_with_sources, block, shared) for block in self._blocks]
        design = self._by_row(make(_free_design, *pairs, lags=self.lags, delays=self.delays))
        name, design = identity(self.name, less), held("Joining the series", design)
        return Rows(design, self.nodes, name, rows_at_once(self.steps), scratch)

    def _by_row(self, design: Handle) -> Handle:
        if self.own_rms is None:
            return design
        return derived(WideDesign.with_own_steps, design, self._share(self.own_rms))

    def _share(self, value: Any) -> Handle:
        return share(value, self._blocks[0])

    def _on_own_count(self, means: Floats) -> Floats:
        """Take (node, term, term) sums that were divided by all the steps."""
        return means * (self.steps / self.row_steps.clip(1))[:, None, None]

    def _maker(self) -> tuple[Scratch | None, Callable[..., Handle]]:
        """Return a folder that lasts only as long as what is made in it, and how to make things.

        Files are written once for all workers. What is in memory, each makes for itself.
        """
        if not self.scratch:
            return None, partial(derived, folder=None)
        return (scratch := Scratch(self.scratch)), partial(task, folder=scratch.path)

    def _mean(
        self, label: str, work: Callable[..., Floats], *inputs: Any, whole_blocks: bool = False
    ) -> Floats:
        """Return the sum of `work(block, *inputs)` over the steps, divided by their number."""
        given, blocks = self._share(inputs), self._blocks
        if isinstance(given, Here):
            return _on_steps(inputs, *(block.value for block in blocks), work=work) / self.steps
        count = min(thread_count(), MOST_SUMS)
        if self.scratch or whole_blocks:
            groups = dealt(blocks)  # A block in a file is read whole.
            shares = [(own, (0, 1)) for own in groups]
        else:
            shares = [(blocks, (place, count)) for place in range(count)]

        def summed() -> Floats:
            parts = [
                dealt_task(place, _on_steps, given, *own, work=work, piece=piece)
                for place, (own, piece) in enumerate(shares)
            ]
            return gather_total(label, parts)

        return remembered(f"sums-{identity(self.name, label, *inputs)}", summed) / self.steps


@dataclass(frozen=True)
class _Sums:
    """What every fit asks of the clean series, and so is summed as they are cleaned."""

    steps: Ints | int
    products: Floats
    probes: Floats

    @classmethod
    def of(cls, block: TimeBlock, seed: int, lags: int) -> Self:
        steps = len(block.steps) if block.present is None else block.row_steps()
        return cls(steps, block.own_products(min(lags, OWN_PRODUCT_LAGS)), block.fingerprints(seed))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(add, vars(self).values(), vars(other).values()))


def _in_parts(blocks: Sequence[Handle], counts: Sequence[int]) -> list[list[Handle]]:
    left = iter(blocks)
    return [list(islice(left, own)) for own in counts]


def _with_blocks(bare: WideProblem, *blocks: TimeBlock, counts: Sequence[int]) -> WideProblem:
    return replace(bare, parts=_in_parts(list(map(Here, blocks)), counts))


def _on_steps(
    inputs: Sequence[Any],
    *blocks: TimeBlock,
    work: Callable[..., Floats],
    piece: tuple[int, int] = (0, 1),
) -> Any:
    """Sum the work over one of so many equal pieces of each block's steps."""
    pieces = (replace(own, steps=np.array_split(own.steps, piece[1])[piece[0]]) for own in blocks)
    return sum(work(own, *inputs) for own in pieces if len(own.steps))


def _pick(pair: tuple[Any, Any], place: int) -> Any:
    return pair[place]


@dataclass(frozen=True)
class LinearBlock(HoldsArrays):
    squares: Floats
    signal: NodeRows
    target: NodeRows


def _linearised(block: TimeBlock, point: Linearisation, folder: str | None) -> LinearBlock:
    signal, target = block.linearised(point)
    squares = np.einsum("nt,nt->n", signal, signal)
    return LinearBlock(squares, stored(signal, folder), stored(target, folder))


def _clipped(
    block: TimeBlock, given: tuple[Dynamics, Floats], row_steps: Ints, folder: str | None
) -> tuple[TimeBlock, Clipping]:
    present, clipping = block.clipped(*given, row_steps)
    return replace(block, present=stored(present, folder)), clipping


def _lagged_design(rms: Floats, *blocks: TimeBlock, folder: str | None) -> WideDesign:
    sources = side_by_side([block.values for block in blocks], folder)
    presents = [block.present for block in blocks if block.present is not None]
    targets = side_by_side(presents, folder) if presents else sources
    return WideDesign.on_the_past(sources, targets, blocks, rms)


def _with_sources(
    block: TimeBlock, given: tuple[Floats, Dynamics | None], folder: str | None
) -> tuple[TimeBlock, Floats]:
    """Return the block with the factors among its values, and their sums of squares."""
    sources, targets = block.sources_and_targets(*given)
    changed = given[1] is not None or block.present is not None
    values = stored(sources, folder) if len(given[0]) else block.values
    squares = np.einsum("nt,nt->n", *[sources[:, block.steps]] * 2)
    return TimeBlock(values, block.steps, stored(targets, folder) if changed else None), squares


def _free_design(
    *pairs: tuple[TimeBlock, Floats], lags: int, delays: tuple[int, ...], folder: str | None
) -> WideDesign:
    blocks, squares = zip(*pairs, strict=True)
    rms = np.sqrt(np.sum(squares, axis=0) / sum(len(block.steps) for block in blocks))
    return replace(_lagged_design(np.tile(rms, (lags, 1)), *blocks, folder=folder), delays=delays)


def _linear_design(point: Linearisation, *blocks: TimeBlock) -> WideDesign:
    """Fill one table block by block. Joining them afterwards would take twice the memory."""
    ends = np.cumsum([len(block.steps) for block in blocks])
    signal, target = table = np.empty((2, point.adjacency.shape[0], ends[-1]))
    for block, out in zip(blocks, np.split(table, ends[:-1], axis=2), strict=True):
        block.linearised(point, out)
    rms = np.sqrt(np.einsum("nt,nt->n", signal, signal) / ends[-1])
    return WideDesign.on_signal(signal, target, rms)


def _joined_linear(*blocks: LinearBlock, folder: str | None) -> WideDesign:
    signal = side_by_side([block.signal for block in blocks], folder)
    target = side_by_side([block.target for block in blocks], folder)
    rms = np.sqrt(np.sum([block.squares for block in blocks], axis=0) / signal.shape[1])
    return WideDesign.on_signal(signal, target, rms)
