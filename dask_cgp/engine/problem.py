"""The lagged regression problem: all that an estimator sees of the data."""

from collections.abc import Sequence
from typing import Protocol, Self

from scipy.sparse import csr_array

from dask_cgp.engine.execution import Handle
from dask_cgp.engine.rows import Rows
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.clipping import Clipping
from dask_cgp.numerics.dynamics import Dynamics
from dask_cgp.numerics.linearisation import Linearisation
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

    def linearised(self, point: Linearisation) -> Rows:
        """Return the regression of each node on H, the prediction being `U + A H`."""

    def own_products(self) -> Floats:
        """Return each node's mean products with its own past, as (node, lag 0..M, lag 0..M)."""

    def folds(self) -> Sequence[tuple[Self, Self]]:
        """Return pairs of the problem without a block of time, and of that block alone."""

    def up_to(self, lags: int) -> Self:
        """Return the problem of a lower order, on the same steps."""

    def moments(self) -> Handle:
        """Return the `Covariances`, on the workers. Only for a method that is dense anyway."""

    def clipped(self, dynamics: Dynamics, thresholds: Floats) -> tuple[Self, Clipping]:
        """Return the problem whose targets lack what these residuals have beyond the thresholds."""

    def fingerprints(self) -> Floats:
        """Return a few numbers per node that agree, up to sign, only for identical series."""

    def term_products(self, adjacency: csr_array) -> TermProducts:
        """Return what the residuals under this A depend on, whatever c is."""
