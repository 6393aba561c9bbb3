"""What an estimator hands back, in the problem's own units and by position."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.dynamics import Dynamics


@dataclass(frozen=True)
class Estimate:
    """A fitted process: polynomial filters if `c` is given, else one free matrix per lag."""

    adjacency: csr_array
    noise_variance: Floats
    penalty: Floats  # lambda1, row by row
    violation: Floats  # of each row's optimality conditions, relative to its penalty
    c: Floats | None = None
    later_filters: tuple[csr_array, ...] = ()  # R_2..R_M
    first_step: "Estimate | None" = None  # the autoregression that A and c were drawn from
    thresholds: Floats | None = None  # where each node's Huber loss turns linear
    settled: bool = True  # false if an outer loop ran out of rounds
    facts: dict[str, Any] = field(default_factory=dict)  # for the model's attrs
    # Further variables for the model, as (dimension, values). "edge" follows `adjacency.data`.
    records: dict[str, tuple[str, Any]] = field(default_factory=dict)

    @property
    def edge_count(self) -> int:
        return int(self.adjacency.nnz - np.count_nonzero(self.adjacency.diagonal()))

    @property
    def row_sizes(self) -> Ints:
        """Count the weights that each node's prediction has."""
        return np.diff((self.side_by_side() if self.c is None else self.adjacency).indptr)

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics([self.adjacency, *self.later_filters], self.c)

    def side_by_side(self, lags: int = 0) -> csr_array:
        """Return `[R_1, ..., R_M]`, with zeros up to `lags`."""
        matrices = [self.adjacency, *self.later_filters]
        matrices += [csr_array(self.adjacency.shape)] * (lags - len(matrices))
        return sparse.hstack(matrices, format="csr")

    def noting(self, facts: dict[str, Any], **records: tuple[str, Any]) -> Self:
        return replace(self, facts=self.facts | facts, records=self.records | records)
