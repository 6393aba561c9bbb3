"""One file per algorithm. Each takes a lagged problem and the options, and gives an estimate."""

from collections.abc import Callable

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.lasso_var import lasso_var
from dask_cgp.estimators.prior import Prior
from dask_cgp.estimators.simplified import simplified
from dask_cgp.options import FitOptions

ESTIMATORS: dict[str, Callable[[LaggedProblem, FitOptions, Prior], Estimate]] = {
    "simplified": simplified,
    "lasso_var": lasso_var,
}
