"""The lagged regression problem: all that an estimator sees of the data."""

from typing import Protocol

from scipy.sparse import csr_array

from dask_cgp.engine.rows import Rows
from dask_cgp.numerics.arrays import Floats


class LaggedProblem(Protocol):
    """Clean, detrended and scaled series, with `steps` steps to predict."""

    @property
    def nodes(self) -> int: ...

    @property
    def lags(self) -> int: ...

    @property
    def steps(self) -> int: ...

    def regression(self) -> Rows:
        """Return the regression of each node on `[x[k - 1], ..., x[k - M]]`."""

    def fingerprints(self) -> Floats:
        """Return a few numbers per node that agree, up to sign, only for identical series."""

    def term_products(self, adjacency: csr_array, weights: Floats) -> Floats:
        """Return the mean products of `A^j x[k - i]`, i = 0..M, j = 0..i, summed over nodes."""

    def mean_squares(self, adjacency: csr_array, c: Floats) -> Floats:
        """Return each node's mean squared residual under the process (A, c)."""
