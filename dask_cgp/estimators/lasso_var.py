"""A vector autoregression with an l1 penalty on every lag.

minimise over R   1/(2T) sum_k |x[k] - sum_i R_i x[k - i]|^2  +  lambda1 sum_i |vec R_i|_1
"""

from dataclasses import replace

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.request import Request


@any_loss
def lasso_var(problem: LaggedProblem, request: Request) -> Estimate:
    return sparse_var(problem, request, group=1)


def sparse_var(problem: LaggedProblem, request: Request, group: int) -> Estimate:
    nodes, lags, levels = problem.nodes, problem.lags, request.levels(problem)
    penalty = replace(request.penalty(levels, lags), group=group)
    start = request.start and request.start.side_by_side(lags)
    (fit,) = problem.regression().solve(penalty, request.tol, start)
    first, *later = (fit.coefs[:, lag * nodes : (lag + 1) * nodes] for lag in range(lags))
    return Estimate(first, fit.mean_square, levels, fit.violation, later_filters=tuple(later))
