"""The Gram route: the lagged problem answered from moments that fit one worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dask.delayed import Delayed
from scipy.sparse import csr_array

from dask_cgp.engine.execution import even_slices, gather, hold, share, task, thread_count
from dask_cgp.engine.rows import Rows
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.covariances import Covariances
from dask_cgp.numerics.moments import Moments
from dask_cgp.numerics.simd import LANES
from dask_cgp.numerics.terms import TermProducts


@dataclass(frozen=True)
class Normalisation:
    """Which nodes take part, and what is taken off and divided out of each."""

    used: Ints
    trend: Floats  # (degree + 1, every node)
    scale: Floats  # (used node,)


@dataclass(frozen=True)
class GramProblem:
    """A `LaggedProblem` whose moments are on the workers."""

    moments: Sequence[Delayed]
    normalisation: Normalisation
    lags: int
    steps: int

    @property
    def nodes(self) -> int:
        return len(self.normalisation.used)

    def regression(self) -> Rows:
        return Rows(task(Covariances.regression, self._covariances), self.nodes)

    def fingerprints(self) -> Floats:
        return gather("Comparing series", [task(_fingerprints, self._covariances)])[0]

    def term_products(self, adjacency: csr_array) -> TermProducts:
        inputs = self._covariances, share(adjacency)
        parts = [task(Covariances.term_products, *inputs, columns=c) for c in self._column_blocks()]
        return TermProducts.from_upper(np.sum(gather("Fitting the filters", parts), axis=0))

    @cached_property
    def _covariances(self) -> Delayed:
        assembled = task(_assemble, *self.moments, normalisation=self.normalisation)
        return hold("Assembling the Gram matrix", [assembled])[0]

    def _column_blocks(self) -> list[slice]:
        tiles = even_slices(-(-self.nodes // LANES), thread_count())
        return [slice(LANES * part.start, min(LANES * part.stop, self.nodes)) for part in tiles]


def _assemble(*parts: Moments, normalisation: Normalisation) -> Covariances:
    total = Moments.total(parts, normalisation.trend)
    return Covariances(*total.covariances(normalisation.used, normalisation.scale))


def _fingerprints(covariances: Covariances) -> Floats:
    return covariances.present @ np.random.default_rng(0).standard_normal((covariances.nodes, 4))
