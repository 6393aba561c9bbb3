"""The Gram route: the lagged problem answered from moments that fit one worker."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import gather_kept, identity
from dask_cgp.engine.cleaning import CleanSeries, Normalisation
from dask_cgp.engine.execution import (
    Handle,
    Here,
    even_slices,
    gather,
    hold,
    share,
    task,
    total,
)
from dask_cgp.engine.folds import Folds
from dask_cgp.engine.outliers import without_outliers
from dask_cgp.engine.rows import Rows
from dask_cgp.engine.workers import thread_count
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.clipping import Clipping
from dask_cgp.numerics.covariances import Covariances
from dask_cgp.numerics.dynamics import Dynamics
from dask_cgp.numerics.linearisation import Linearisation
from dask_cgp.numerics.moments import Moments
from dask_cgp.numerics.simd import LANES
from dask_cgp.numerics.terms import TermProducts

FEW_REGRESSORS = 100


@dataclass(frozen=True)
class GramProblem:
    """A `LaggedProblem` whose moments are on the workers."""

    parts: Sequence[Handle]  # the moments of each part of `timeline`
    timeline: Folds
    series: CleanSeries
    lags: int
    name: str  # the identity of the data and of what was done to them, for checkpoints
    corrected: Handle | None = None  # covariances to use in place of the parts' own

    @property
    def nodes(self) -> int:
        return len(self.series.normalisation.used)

    @property
    def steps(self) -> int:
        return self.timeline.steps

    def regression(self) -> Rows:
        return Rows(task(Covariances.regression, self._covariances), self.nodes, self.name)

    def linearised(self, point: Linearisation) -> Rows:
        inputs = self._covariances, share(point, self._covariances)
        return Rows(task(Covariances.linearised, *inputs), self.nodes, identity(self.name, point))

    def own_products(self) -> Floats:
        return self._per_node[0]

    def folds(self) -> list[tuple[Self, Self]]:
        return [(self._of(train), self._of(test)) for train, test in self.timeline.splits()]

    def up_to(self, lags: int) -> Self:
        return replace(self, lags=lags, name=identity(self.name, lags))

    def moments(self) -> Handle:
        return self._covariances

    def clipped(self, dynamics: Dynamics, thresholds: Floats) -> tuple[Self, Clipping]:
        blocks = [block for part in self.series.time_blocks(self.timeline) for block in part]
        moments, clipping = without_outliers(
            self.moments(), blocks, dynamics, thresholds, self.steps
        )
        name = identity(self.name, dynamics, thresholds)
        return replace(self, corrected=moments, name=name), clipping

    def fingerprints(self) -> Floats:
        return self._per_node[1]

    def term_products(self, adjacency: csr_array) -> TermProducts:
        inputs = self._covariances, share(adjacency, self._covariances)
        parts = [task(Covariances.term_products, *inputs, columns=c) for c in self._column_blocks()]
        name = f"terms-{identity(self.name, adjacency)}"
        return TermProducts.from_upper(*gather_kept("Fitting the filters", [total(parts)], [name]))

    def _of(self, places: list[int]) -> Self:
        parts = [self.parts[place] for place in places]
        return replace(
            self,
            parts=parts,
            timeline=self.timeline.of_parts(places),
            name=identity(self.name, places),
        )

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
        if self.nodes * self.lags <= FEW_REGRESSORS:
            return Here(gather("Assembling the Gram matrix", [assembled])[0])
        return hold("Assembling the Gram matrix", [assembled])[0]

    def _column_blocks(self) -> list[slice]:
        tiles = even_slices(-(-self.nodes // LANES), thread_count())
        return [slice(LANES * part.start, min(LANES * part.stop, self.nodes)) for part in tiles]


def _assemble(*parts: Moments, normalisation: Normalisation, lags: int) -> Covariances:
    total = Moments.total([part.up_to(lags) for part in parts], normalisation.trend)
    return Covariances(*total.covariances(normalisation.used, normalisation.scale))


def _fingerprints(covariances: Covariances) -> Floats:
    return covariances.present @ np.random.default_rng(0).standard_normal((covariances.nodes, 4))
