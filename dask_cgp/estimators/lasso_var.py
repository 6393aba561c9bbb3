"""A vector autoregression with an l1 penalty on every lag.

minimise over R   1/(2T) sum_k |x[k] - sum_i R_i x[k - i]|^2  +  lambda1 sum_i |vec R_i|_1
"""

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.request import Request


def lasso_var(problem: LaggedProblem, request: Request) -> Estimate:
    nodes, lags, levels = problem.nodes, problem.lags, request.levels(problem)
    start = request.start and request.start.side_by_side(lags)
    (fit,) = problem.regression().solve(request.prior.penalty(levels, lags), request.tol, start)
    first, *later = (fit.coefs[:, lag * nodes : (lag + 1) * nodes] for lag in range(lags))
    return Estimate(first, fit.mean_square, levels, fit.violation, later_filters=tuple(later))
