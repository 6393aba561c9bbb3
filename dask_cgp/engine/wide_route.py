"""The wide route: the lagged problem answered from the series. Nothing here grows as N squared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import gather_kept, identity
from dask_cgp.engine.execution import Handle, gather, hold, run, share, task, total
from dask_cgp.engine.problem import OWN_PRODUCT_LAGS, LastRows, Rows, Timeline, rows_at_once
from dask_cgp.engine.scratch import Scratch, side_by_side, stored
from dask_cgp.engine.series import CleanSeries
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints, NodeRows
from dask_cgp.numerics.graph_filters import Dynamics, Linearisation
from dask_cgp.numerics.moments.covariances import TermProducts
from dask_cgp.numerics.moments.time_blocks import Clipping, TimeBlock, WideDesign


@dataclass(frozen=True)
class WideProblem:
    """A `LaggedProblem` whose clean series are on the workers, or in files they share."""

    parts: Sequence[Sequence[Handle]]  # the `TimeBlock`s of each part of `timeline`
    timeline: Timeline
    nodes: int
    lags: int
    name: str  # the identity of the data and of what was done to them, for checkpoints
    scratch: Scratch | None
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
        held = iter(hold("Cleaning the series", [block for part in parts for block in part]))
        parts = [[next(held) for _ in part] for part in parts]
        nodes, inputs = len(series.normalisation.used), len(series.normalisation.input_scale)
        if series.own_rms is not None:
            counts = [total([task(TimeBlock.row_steps, block) for block in p]) for p in parts]
            timeline = replace(timeline, counts=np.array(gather("Counting steps", counts)))
        return cls(
            parts, timeline, nodes, series.recipe.lags, name, scratch, inputs, series.own_rms
        )

    @property
    def steps(self) -> int:
        return self.timeline.steps

    @property
    def row_steps(self) -> Ints:
        return self.timeline.row_steps(self.nodes)

    def regression(self) -> Rows:
        source_rms = np.sqrt(self.own_products().diagonal(0, 1, 2).T[1:].copy())
        scratch, folder = self._fresh_scratch()
        design = task(_lagged_design, share(source_rms), *self._blocks, folder=folder)
        return Rows(self._by_row(design), self.nodes, self.name, rows_at_once(self.steps), scratch)

    def linearised(self, point: Linearisation) -> Rows:
        (scratch, folder), shared = self._fresh_scratch(), share(point)
        blocks = [task(_linearised, b, shared, folder=folder) for b in self._blocks]
        name, design = identity(self.name, point), task(_linear_design, *blocks, folder=folder)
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
        shared = share(vectors)
        parts = [task(TimeBlock.times, block, shared) for block in self._blocks]
        return self._mean("Finding factors", parts, vectors)

    def own_products(self) -> Floats:
        return self._own_products

    def of_parts(self, places: list[int]) -> Self:
        parts, timeline = [self.parts[place] for place in places], self.timeline.of_parts(places)
        name = identity(self.name, places)
        return replace(self, parts=parts, timeline=timeline, name=name, whole=(self, places))

    def up_to(self, lags: int) -> Self:
        return replace(self, lags=lags, factors=None, name=identity(self.name, lags), whole=None)

    def clipped(self, dynamics: Dynamics, thresholds: Floats) -> tuple[Self, Clipping]:
        (scratch, folder), shared = self._fresh_scratch(), share((dynamics, thresholds))
        plain = {"row_steps": self.row_steps, "folder": folder}
        pairs = [task(_clipped, block, shared, **plain) for block in self._blocks]
        blocks, clippings = ([task(_pick, pair, place=place) for pair in pairs] for place in (0, 1))
        (clipping,), blocks = run("Clipping outliers", [total(clippings)], blocks)
        name = identity(self.name, dynamics, thresholds)
        return replace(self, parts=[blocks], name=name, scratch=scratch, whole=None), clipping

    def fingerprints(self) -> Floats:
        parts = [task(TimeBlock.fingerprints, b, seed=seed) for seed, b in enumerate(self._blocks)]
        return self._mean("Comparing series", parts)

    def term_products(self, adjacency: csr_array) -> TermProducts:
        shared = share(adjacency)
        parts = [task(TimeBlock.term_products, b, shared, lags=self.lags) for b in self._blocks]
        return TermProducts.from_upper(
            self._on_own_count(self._mean("Fitting the filters", parts, adjacency))
        )

    def pooled_terms(self, adjacency: csr_array, roots: Floats) -> Floats:
        given = share(adjacency), share(roots)
        parts = [task(TimeBlock.pooled_terms, b, *given, lags=self.lags) for b in self._blocks]
        return self._mean("Comparing orders", parts, adjacency, roots)

    @cached_property
    def _held(self) -> LastRows:
        return LastRows()

    def _on_own_steps(self, rows: Rows) -> Rows:
        """Return the whole problem's rows, with no weight on the steps of its other parts."""
        assert self.whole is not None
        parts, places = self.whole[0].timeline.parts, self.whole[1]
        lengths = [spans.total_length(part) for part in parts]
        kept = np.repeat(np.isin(range(len(parts)), places), lengths).astype(float)
        sizes = task(WideDesign.rms_at, rows.design, share(kept))
        return rows.weighted(kept, gather("Measuring series", [sizes])[0])

    @property
    def _blocks(self) -> list[Handle]:
        return [block for part in self.parts for block in part]

    @cached_property
    def _own_products(self) -> Floats:
        lags = self.lags if self.factors is None else min(self.lags, OWN_PRODUCT_LAGS)
        parts = [task(TimeBlock.own_products, block, lags=lags) for block in self._blocks]
        return self._on_own_count(self._mean("Measuring series", parts))

    def _rows_less(self, less: Dynamics | None) -> Rows:
        (scratch, folder), shared = self._fresh_scratch(), share((self.factors, less))
        pairs = [task(_with_sources, block, shared, folder=folder) for block in self._blocks]
        design = task(_free_design, *pairs, lags=self.lags, delays=self.delays, folder=folder)
        (design,) = hold("Joining the series", [self._by_row(design)])
        return Rows(
            design, self.nodes, identity(self.name, less), rows_at_once(self.steps), scratch
        )

    def _by_row(self, design: Handle) -> Handle:
        if self.own_rms is None:
            return design
        return task(WideDesign.with_own_steps, design, node_rms=self.own_rms)

    def _on_own_count(self, means: Floats) -> Floats:
        """Take (node, term, term) sums that were divided by all the steps."""
        return means * (self.steps / self.row_steps.clip(1))[:, None, None]

    def _fresh_scratch(self) -> tuple[Scratch | None, str | None]:
        """Return a folder that lasts only as long as what is made in it, and its path."""
        scratch = self.scratch and Scratch(self.scratch)
        return scratch, scratch.path if scratch else None

    def _mean(self, label: str, parts: Sequence[Handle], *inputs: Any) -> Floats:
        name = f"sums-{identity(self.name, label, *inputs)}"
        return gather_kept(label, [total(parts)], [name])[0] / self.steps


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


def _linear_design(*blocks: LinearBlock, folder: str | None) -> WideDesign:
    signal = side_by_side([block.signal for block in blocks], folder)
    target = side_by_side([block.target for block in blocks], folder)
    rms = np.sqrt(np.sum([block.squares for block in blocks], axis=0) / signal.shape[1])
    return WideDesign.on_signal(signal, target, rms)
