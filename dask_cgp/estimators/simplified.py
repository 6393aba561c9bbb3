"""The paper's simplified algorithm: a lasso VAR, then A, then c."""

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.coefficients import with_coefficients
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.lasso_var import lasso_var
from dask_cgp.estimators.recovery import recover_graph
from dask_cgp.estimators.request import Request


def simplified(problem: LaggedProblem, request: Request) -> Estimate:
    filters = lasso_var(problem, request.for_first_step())
    return with_coefficients(problem, request, recover_graph(problem, request, filters))
