"""The lagged regression problem: all that an estimator sees of the data."""

from typing import Protocol

from scipy.sparse import csr_array

from dask_cgp.engine.rows import Rows
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.terms import TermProducts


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

    def term_products(self, adjacency: csr_array) -> TermProducts:
        """Return what the residuals under this A depend on, whatever c is."""
