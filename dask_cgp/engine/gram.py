"""The Gram route: the lagged problem answered from moments that fit one worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy.sparse import csr_array

from dask_cgp.engine.execution import even_slices, gather, hold, share, task, thread_count
from dask_cgp.engine.rows import Rows
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.covariances import TILE, Covariances
from dask_cgp.numerics.moments import Moments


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

    def term_products(self, adjacency: csr_array, weights: Floats) -> Floats:
        return self._sum_over_columns(Covariances.term_products, adjacency, weights)

    def mean_squares(self, adjacency: csr_array, c: Floats) -> Floats:
        return np.maximum(self._sum_over_columns(Covariances.mean_squares, adjacency, c), 0.0)

    @cached_property
    def _covariances(self) -> Delayed:
        assembled = task(_assemble, *self.moments, normalisation=self.normalisation)
        return hold("Assembling the Gram matrix", [assembled])[0]

    def _sum_over_columns(self, method: Callable[..., Floats], *arguments: Any) -> Floats:
        inputs = [self._covariances, *map(share, arguments)]
        parts = even_slices(self.nodes, min(thread_count(), -(-self.nodes // TILE)))
        tasks = [task(method, *inputs, columns=columns) for columns in parts]
        return np.sum(gather("Fitting the filters", tasks), axis=0)


def _assemble(*parts: Moments, normalisation: Normalisation) -> Covariances:
    total = Moments.total(parts, normalisation.trend)
    return Covariances(*total.covariances(normalisation.used, normalisation.scale))


def _fingerprints(covariances: Covariances) -> Floats:
    return covariances.present @ np.random.default_rng(0).standard_normal((covariances.nodes, 4))
