"""The paper's simplified algorithm: a lasso VAR, then A = R_1, then c from the data."""

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.coefficients import with_coefficients
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.lasso_var import lasso_var
from dask_cgp.estimators.request import Request


def simplified(problem: LaggedProblem, request: Request) -> Estimate:
    return with_coefficients(problem, lasso_var(problem, request), request.options.lambda2)
