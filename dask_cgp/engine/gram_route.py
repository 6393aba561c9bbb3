"""The Gram route: the lagged problem answered from moments that fit one worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import identity, remembered
from dask_cgp.engine.execution import Resident, gather, gather_total, held, run
from dask_cgp.engine.problem import OWN_PRODUCT_LAGS, POOLED_VALUES, Timeline
from dask_cgp.engine.rows import LastRows, Rows
from dask_cgp.engine.series import CleanSeries, Normalisation
from dask_cgp.engine.tasks import Handle, Here, dealt_task, derived, even_slices, share, task, total
from dask_cgp.engine.workers import thread_count
from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints
from dask_cgp.numerics.graph_filters import Dynamics, Linearisation
from dask_cgp.numerics.moments.covariances import Covariances, TermProducts, ToeplitzDesign
from dask_cgp.numerics.moments.lagged_products import Moments
from dask_cgp.numerics.moments.own_steps import GappedDesign, over_own_steps
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.moments.time_blocks import Clipping, TimeBlock
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.sparse_products import LANES

# A problem of so few regressors, at up to so many lags, is solved on the client.
FEW_REGRESSORS, FEW_LAGS = 400, 3


@dataclass(frozen=True)
class GramProblem:
    """A `LaggedProblem` whose moments are on the workers."""

    parts: Sequence[Handle]  # the moments of each part of `timeline`
    timeline: Timeline
    series: CleanSeries | None  # Only Huber's loss goes back to them, and only from the client.
    normalisation: Normalisation
    own_rms: Floats | None  # where nodes have gaps of their own
    lags: int
    name: str  # the identity of the data and of what was done to them, for checkpoints
    corrected: Handle | None = None  # covariances to use in place of the parts' own
    factors: Floats | None = None  # once given, the Gram matrix is never formed
    delays: tuple[int, ...] = (1,)

    @classmethod
    def of(
        cls, parts: Sequence[Handle], timeline: Timeline, series: CleanSeries, name: str
    ) -> Self:
        normalisation, lags = series.normalisation, series.recipe.lags
        if len(normalisation.used) * min(lags, FEW_LAGS) <= FEW_REGRESSORS:
            parts = list(map(Here, gather("Fetching the moments", parts)))
        if series.own_rms is not None:
            skipped = [task(_skipped_steps, p, used=normalisation.used) for p in parts]
            lengths = np.array(timeline.lengths)[:, None]
            timeline = replace(
                timeline, counts=lengths - np.array(gather("Counting steps", skipped))
            )
        return cls(parts, timeline, series, normalisation, series.own_rms, lags, name)

    @property
    def nodes(self) -> int:
        return len(self.normalisation.used)

    @property
    def steps(self) -> int:
        return self.timeline.steps

    @property
    def row_steps(self) -> Ints:
        return self.timeline.row_steps(self.nodes)

    @property
    def inputs(self) -> int:
        return len(self.normalisation.input_scale)

    def whole_on_each_worker(self) -> Handle:
        assert self.corrected is None
        if isinstance(self.parts[0], Here):
            return Here(self)
        return derived(_with_parts, share(replace(self, parts=(), series=None)), *self.parts)

    def regression(self) -> Rows:
        design = derived(Covariances.regression, self._covariances)
        return Rows(self._less_gaps(design, _on_the_past, self.lags), self.nodes, self.name)

    def linearised(self, point: Linearisation) -> Rows:
        design = derived(Covariances.linearised, self._covariances, self._share(point))
        design = self._less_gaps(design, _on_the_signal, point)
        return Rows(design, self.nodes, identity(self.name, point))

    def held_at(self, point: Linearisation) -> Rows:
        return self._held.get(point, lambda: self.linearised(point).kept("Filtering the moments"))

    def with_sources(self, factors: Floats, delays: tuple[int, ...]) -> Self:
        name, factors = (
            identity(self.name, factors, delays),
            np.pad(factors, ((self.inputs, 0), (0, 0))),
        )
        return replace(self, factors=factors, delays=delays, name=name)

    def free_rows(self, less: Dynamics | None = None) -> Rows:
        return self._held.get(less, lambda: self._rows_less(less))

    def _rows_less(self, less: Dynamics | None) -> Rows:
        design = self._toeplitz
        if less is not None:
            assert less.c is not None
            power = self.up_to(less.lags)._all_term_products(less.matrices[0]).mean_squares(less.c)
            given = map(self._share, (less.matrices[0], less.c, power))
            design = held("Taking off the filters", derived(ToeplitzDesign.less, design, *given))
        design = self._less_gaps(design, _on_the_past, self.lags, self.factors, less, self.delays)
        design = design if self._gaps is None else held("Taking off the gaps", design)
        return Rows(design, self.nodes, identity(self.name, less))

    def series_rows(self, less: Dynamics | None = None) -> Rows:
        given = self._share((self.normalisation, self.factors, less, self.own_rms))
        design = held("Joining the series", derived(_excerpt, given, *self.parts, lags=self.lags))
        return Rows(design, self.nodes, identity(self.name, "series", less))

    def covariance_times(self, vectors: Floats) -> Floats:
        product = task(ToeplitzDesign.times, self._toeplitz, self._share(vectors))
        return gather("Finding factors", [product])[0]

    def own_products(self) -> Floats:
        return self._own_products

    def of_parts(self, places: list[int]) -> Self:
        parts = [self.parts[place] for place in places]
        return replace(
            self,
            parts=parts,
            timeline=self.timeline.of_parts(places),
            name=identity(self.name, places),
        )

    def up_to(self, lags: int) -> Self:
        return replace(self, lags=lags, factors=None, name=identity(self.name, lags))

    def on_one_worker(self) -> Resident:
        """Return the `Covariances` where they lie, for a method that is dense anyway."""
        return Resident(self._covariances)

    def clipped(self, dynamics: Dynamics, thresholds: Floats) -> tuple[Self, Clipping]:
        assert self.series is not None
        blocks = [block for part in self.series.time_blocks(self.timeline) for block in part]
        given = share((dynamics, thresholds))
        assert self.timeline.counts is None, "With own gaps, Huber's loss takes the wide route."
        found = total([task(_find_outliers, block, given, steps=self.steps) for block in blocks])
        if isinstance(self.parts[0], Here):
            found = Here(gather("Clipping outliers", [found])[0])
        (clipping,), (found,) = run("Clipping outliers", [task(_clipping_of, found)], [found])
        moments = derived(_without_outliers, self._covariances, found)
        name = identity(self.name, dynamics, thresholds)
        return replace(self, corrected=held("Clipping outliers", moments), name=name), clipping

    def fingerprints(self) -> Floats:
        return self._per_node[1]

    def term_products(self, adjacency: csr_array) -> TermProducts:
        whole = self._all_term_products(adjacency).products
        own = self._less_gap_sums(whole, TimeBlock.term_products, adjacency, self.lags)
        return TermProducts.from_upper(own)

    def _all_term_products(self, adjacency: csr_array) -> TermProducts:
        inputs = self._covariances, self._share(adjacency)
        parts = [
            dealt_task(place, Covariances.term_products, *inputs, columns=columns)
            for place, columns in enumerate(self._column_blocks())
        ]
        summed = partial(gather_total, "Fitting the filters", parts)
        if isinstance(self.parts[0], Here):
            return TermProducts.from_upper(summed())
        return TermProducts.from_upper(
            remembered(f"terms-{identity(self.name, adjacency)}", summed)
        )

    def pooled_terms(self, adjacency: csr_array, roots: Floats) -> Floats:
        given = self._share((self.normalisation, adjacency, roots))
        pooled = task(_pooled_terms, given, *self.parts, lags=self.lags)
        return gather("Comparing orders", [pooled])[0]

    @cached_property
    def _held(self) -> LastRows:
        return LastRows()

    @cached_property
    def _per_node(self) -> tuple[Floats, Floats]:
        return gather("Comparing series", [task(_per_node, self._covariances)])[0]

    @cached_property
    def _covariances(self) -> Handle:
        if self.corrected is not None:
            return self.corrected
        assembled = derived(_assemble, self._share(self.normalisation), *self.parts, lags=self.lags)
        return held("Assembling the Gram matrix", assembled)

    @cached_property
    def _toeplitz(self) -> Handle:
        given = self._share((self.normalisation, self.factors))
        design = derived(_assemble_toeplitz, given, *self.parts, lags=self.lags, delays=self.delays)
        return held("Assembling the lagged products", design)

    @cached_property
    def _own_products(self) -> Floats:
        if self.factors is None:
            return self._less_gap_sums(self._per_node[0], TimeBlock.own_products, self.lags)
        lags = min(self.lags, OWN_PRODUCT_LAGS)
        products = task(ToeplitzDesign.own_products, self._toeplitz, lags=lags)
        (whole,) = gather("Measuring series", [products])
        return self._less_gap_sums(whole, TimeBlock.own_products, lags)

    @cached_property
    def _gaps(self) -> Handle | None:
        """Return a `TimeBlock` in which each node is predicted only in its own gaps, if any."""
        if (self.row_steps == self.steps).all():
            return None
        block = derived(_gap_block, self._share(self.normalisation), *self.parts)
        return held("Joining the gaps", block)

    def _less_gaps(self, design: Handle, make: Callable[..., WideDesign], *inputs: Any) -> Handle:
        """Give each row its own steps. `make(block, *inputs)` is the design on a `TimeBlock`."""
        if (gaps := self._gaps) is None:
            return design
        given = self._share((inputs, self.steps, self.row_steps, self.own_rms))
        return derived(_gapped, design, gaps, given, make=make)

    def _less_gap_sums(self, means: Floats, sums: Callable[..., Floats], *inputs: Any) -> Floats:
        if self._gaps is None:
            return means
        summed = task(sums, self._gaps, *map(self._share, inputs))
        (in_gaps,) = gather("Taking off the gaps", [summed])
        return over_own_steps(means, in_gaps, self.steps, self.row_steps)

    def _share(self, value: Any) -> Handle:
        return share(value, self.parts[0])

    def _column_blocks(self) -> list[slice]:
        threads = 1 if isinstance(self.parts[0], Here) else thread_count()
        tiles = even_slices(-(-self.nodes // LANES), threads)
        return [slice(LANES * part.start, min(LANES * part.stop, self.nodes)) for part in tiles]


def _assemble(normalisation: Normalisation, *parts: Moments, lags: int) -> Covariances:
    total = Moments.total([part.up_to(lags) for part in parts], normalisation.trend)
    return Covariances(*total.covariances(normalisation.used, normalisation.scale))


def _assemble_toeplitz(
    given: tuple[Normalisation, Floats], *parts: Moments, lags: int, delays: tuple[int, ...]
) -> ToeplitzDesign:
    normalisation, factors = given
    total = Moments.total([part.up_to(lags) for part in parts], normalisation.trend)
    inputs = len(normalisation.input_scale)
    factors = np.pad(factors[inputs:], ((0, 0), (0, inputs)))
    products, ends = total.toeplitz(normalisation.columns, normalisation.scales, factors)
    return ToeplitzDesign.of(products, ends, len(normalisation.used), delays)


def _excerpt_block(
    normalisation: Normalisation, parts: Sequence[Moments], of_gaps: bool = False
) -> TimeBlock:
    excerpt = Moments.joined(parts, normalisation.trend, of_gaps)
    assert excerpt is not None
    values = excerpt[0][:, normalisation.columns] / normalisation.scales
    skipped = excerpt[2] ^ of_gaps if excerpt[2:] else None
    return normalisation.block(values, np.flatnonzero(excerpt[1]), skipped)


def _gap_block(normalisation: Normalisation, *parts: Moments) -> TimeBlock:
    return _excerpt_block(normalisation, parts, of_gaps=True)


def _skipped_steps(part: Moments, used: Ints) -> Ints:
    return part.gaps[2][part.gaps[1]].sum(axis=0)[used] if part.gaps else 0 * used


def _gapped(whole: Design, gaps: TimeBlock, given: Any, make: Callable[..., WideDesign]) -> Design:
    inputs, steps, row_steps, own_rms = given
    return GappedDesign(whole, make(gaps, *inputs).with_own_steps(own_rms), steps, row_steps)


def _on_the_past(
    block: TimeBlock,
    lags: int,
    factors: Floats | None = None,
    less: Dynamics | None = None,
    delays: tuple[int, ...] | None = None,
) -> WideDesign:
    sources, targets = block.sources_and_targets(np.empty(0) if factors is None else factors, less)
    rms = np.tile(np.sqrt(np.mean(sources**2, axis=1)), (lags, 1))
    return WideDesign.on_the_past(sources, targets, [block], rms, delays)


def _on_the_signal(block: TimeBlock, point: Linearisation) -> WideDesign:
    signal, target = block.linearised(point)
    return WideDesign.on_signal(signal, target, np.sqrt(np.mean(signal**2, axis=1)))


def _pooled_terms(
    given: tuple[Normalisation, csr_array, Floats], *parts: Moments, lags: int
) -> Floats:
    block = _excerpt_block(given[0], parts)
    share = POOLED_VALUES / (np.count_nonzero(given[2]) * len(block.steps))
    return block.pooled_terms(*given[1:], lags, share) / len(block.steps)


def _excerpt(given: Any, *parts: Moments, lags: int) -> WideDesign:
    normalisation, factors, less, own_rms = given
    design = _on_the_past(_excerpt_block(normalisation, parts), lags, factors, less)
    return design if own_rms is None else design.with_own_steps(own_rms)


def _per_node(covariances: Covariances) -> tuple[Floats, Floats]:
    """Return the own products and the fingerprints."""
    probes = np.random.default_rng(0).standard_normal((covariances.nodes, 4))
    return covariances.own_products(), covariances.present @ probes


def _with_parts(bare: GramProblem, *parts: Moments) -> GramProblem:
    return replace(bare, parts=list(map(Here, parts)))


@dataclass(frozen=True)
class _Outliers(HoldsArrays):
    by_past: Floats  # (node, lag x node)
    lost_power: Floats
    clipping: Clipping

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.by_past + other.by_past,
            self.lost_power + other.lost_power,
            self.clipping + other.clipping,
        )


def _find_outliers(block: TimeBlock, given: tuple[Dynamics, Floats], steps: int) -> _Outliers:
    cleaned, clipping = block.clipped(*given, np.array(steps))
    values = block.values[:]
    present, outliers = values[:, block.steps], (values - cleaned)[:, block.steps]
    lags = range(1, given[0].lags + 1)
    by_past = np.hstack([outliers @ values[:, block.steps - lag].T for lag in lags])
    lost_power = np.einsum("nt,nt->n", outliers, 2 * present - outliers)
    return _Outliers(by_past / steps, lost_power / steps, clipping)


def _clipping_of(outliers: _Outliers) -> Clipping:
    return outliers.clipping


def _without_outliers(moments: Covariances, outliers: _Outliers) -> Covariances:
    # Of the targets' products with each other, only the diagonal enters a fit.
    present = moments.present - np.diag(outliers.lost_power)
    return replace(moments, present=present, cross=moments.cross - outliers.by_past)
