"""The Gram route: the lagged problem answered from moments that fit one worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import gather_kept, identity
from dask_cgp.engine.execution import (
    Handle,
    Here,
    Resident,
    even_slices,
    gather,
    hold,
    run,
    share,
    task,
    total,
)
from dask_cgp.engine.problem import OWN_PRODUCT_LAGS, LastRows, Rows, Timeline
from dask_cgp.engine.series import CleanSeries, Normalisation
from dask_cgp.engine.workers import thread_count
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints
from dask_cgp.numerics.graph_filters import Dynamics, Linearisation
from dask_cgp.numerics.moments.covariances import Covariances, TermProducts, ToeplitzDesign
from dask_cgp.numerics.moments.lagged_products import Moments
from dask_cgp.numerics.moments.own_steps import GappedDesign, over_own_steps
from dask_cgp.numerics.moments.time_blocks import Clipping, TimeBlock, WideDesign
from dask_cgp.numerics.solvers.working_set import Design
from dask_cgp.numerics.sparse_products import LANES

FEW_REGRESSORS = 400


@dataclass(frozen=True)
class GramProblem:
    """A `LaggedProblem` whose moments are on the workers."""

    parts: Sequence[Handle]  # the moments of each part of `timeline`
    timeline: Timeline
    series: CleanSeries
    lags: int
    name: str  # the identity of the data and of what was done to them, for checkpoints
    corrected: Handle | None = None  # covariances to use in place of the parts' own
    factors: Floats | None = None  # once given, the Gram matrix is never formed
    delays: tuple[int, ...] = (1,)

    @classmethod
    def of(
        cls, parts: Sequence[Handle], timeline: Timeline, series: CleanSeries, name: str
    ) -> Self:
        if series.own_rms is not None:
            skipped = [task(_skipped_steps, p, used=series.normalisation.used) for p in parts]
            lengths = [[spans.total_length(part)] for part in timeline.parts]
            timeline = replace(
                timeline, counts=lengths - np.array(gather("Counting steps", skipped))
            )
        return cls(parts, timeline, series, series.recipe.lags, name)

    @property
    def nodes(self) -> int:
        return len(self.series.normalisation.used)

    @property
    def steps(self) -> int:
        return self.timeline.steps

    @property
    def row_steps(self) -> Ints:
        return self.timeline.row_steps(self.nodes)

    @property
    def inputs(self) -> int:
        return len(self.series.normalisation.input_scale)

    def regression(self) -> Rows:
        design = task(Covariances.regression, self._covariances)
        return Rows(self._less_gaps(design, _on_the_past, self.lags), self.nodes, self.name)

    def linearised(self, point: Linearisation) -> Rows:
        design = task(Covariances.linearised, self._covariances, share(point, self._covariances))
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
        design = self._toeplitz
        if less is not None:
            assert less.c is not None
            power = self.up_to(less.lags)._all_term_products(less.matrices[0]).mean_squares(less.c)
            given = (share(part, design) for part in (less.matrices[0], less.c, power))
            (design,) = hold("Taking off the filters", [task(ToeplitzDesign.less, design, *given)])
        design = self._less_gaps(design, _on_the_past, self.lags, self.factors, less, self.delays)
        return Rows(design, self.nodes, identity(self.name, less))

    def series_rows(self, less: Dynamics | None = None) -> Rows:
        given = share((self.series.normalisation, self.factors, less, self.series.own_rms))
        design = self._kept(
            "Joining the series", task(_excerpt, given, *self.parts, lags=self.lags)
        )
        return Rows(design, self.nodes, identity(self.name, "series", less))

    def covariance_times(self, vectors: Floats) -> Floats:
        product = task(ToeplitzDesign.times, self._toeplitz, share(vectors, self._toeplitz))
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
        blocks = [block for part in self.series.time_blocks(self.timeline) for block in part]
        given = share((dynamics, thresholds))
        assert self.timeline.counts is None, "With own gaps, Huber's loss takes the wide route."
        found = total([task(_find_outliers, block, given, steps=self.steps) for block in blocks])
        if isinstance(self._covariances, Here):
            found = Here(gather("Clipping outliers", [found])[0])
        (clipping,), (found,) = run("Clipping outliers", [task(_clipping_of, found)], [found])
        moments = task(_without_outliers, self._covariances, found)
        name = identity(self.name, dynamics, thresholds)
        return replace(self, corrected=moments, name=name), clipping

    def fingerprints(self) -> Floats:
        return self._per_node[1]

    def term_products(self, adjacency: csr_array) -> TermProducts:
        whole = self._all_term_products(adjacency).products
        own = self._less_gap_sums(whole, TimeBlock.term_products, adjacency, self.lags)
        return TermProducts.from_upper(own)

    def _all_term_products(self, adjacency: csr_array) -> TermProducts:
        inputs = self._covariances, share(adjacency, self._covariances)
        parts = [task(Covariances.term_products, *inputs, columns=c) for c in self._column_blocks()]
        name = f"terms-{identity(self.name, adjacency)}"
        return TermProducts.from_upper(*gather_kept("Fitting the filters", [total(parts)], [name]))

    def pooled_terms(self, adjacency: csr_array, roots: Floats) -> Floats:
        given = share((self.series.normalisation, adjacency, roots))
        pooled = task(_pooled_terms, given, *self.parts, lags=self.lags)
        return gather("Comparing orders", [pooled])[0]

    @cached_property
    def _held(self) -> LastRows:
        return LastRows()

    @cached_property
    def _per_node(self) -> list[Floats]:
        tasks = [
            task(work, self._covariances) for work in (Covariances.own_products, _fingerprints)
        ]
        return gather("Comparing series", tasks)

    @cached_property
    def _covariances(self) -> Handle:
        if self.corrected is not None:
            return self.corrected
        normalisation = self.series.normalisation
        assembled = task(_assemble, *self.parts, normalisation=normalisation, lags=self.lags)
        return self._kept("Assembling the Gram matrix", assembled, self.lags)

    @cached_property
    def _toeplitz(self) -> Handle:
        given = share((self.series.normalisation, self.factors))
        design = task(_assemble_toeplitz, given, *self.parts, lags=self.lags, delays=self.delays)
        return self._kept("Assembling the lagged products", design)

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
        block = task(_gap_block, *self.parts, normalisation=self.series.normalisation)
        return self._kept("Joining the gaps", block, 1)

    def _less_gaps(self, design: Handle, make: Callable[..., WideDesign], *inputs: Any) -> Handle:
        """Give each row its own steps. `make(block, *inputs)` is the design on a `TimeBlock`."""
        if (gaps := self._gaps) is None:
            return design
        if isinstance(gaps, Here) and not isinstance(design, Here):
            gaps = share(gaps.value)
        given = share((inputs, self.steps, self.row_steps, self.series.own_rms), design)
        return task(_gapped, design, gaps, given, make=make)

    def _less_gap_sums(self, means: Floats, sums: Callable[..., Floats], *inputs: Any) -> Floats:
        if self._gaps is None:
            return means
        summed = task(sums, self._gaps, *(share(given, self._gaps) for given in inputs))
        (in_gaps,) = gather("Taking off the gaps", [summed])
        return over_own_steps(means, in_gaps, self.steps, self.row_steps)

    def _kept(self, label: str, value: Handle, lags: int = 3) -> Handle:
        """Compute a value and keep it on the workers or, of a few nodes, here."""
        if self.nodes * lags <= FEW_REGRESSORS:
            return Here(gather(label, [value])[0])
        return hold(label, [value])[0]

    def _column_blocks(self) -> list[slice]:
        tiles = even_slices(-(-self.nodes // LANES), thread_count())
        return [slice(LANES * part.start, min(LANES * part.stop, self.nodes)) for part in tiles]


def _assemble(*parts: Moments, normalisation: Normalisation, lags: int) -> Covariances:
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


def _gap_block(*parts: Moments, normalisation: Normalisation) -> TimeBlock:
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
    return block.pooled_terms(*given[1:], lags) / len(block.steps)


def _excerpt(given: Any, *parts: Moments, lags: int) -> WideDesign:
    normalisation, factors, less, own_rms = given
    design = _on_the_past(_excerpt_block(normalisation, parts), lags, factors, less)
    return design if own_rms is None else design.with_own_steps(own_rms)


def _fingerprints(covariances: Covariances) -> Floats:
    return covariances.present @ np.random.default_rng(0).standard_normal((covariances.nodes, 4))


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
