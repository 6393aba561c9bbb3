"""The paper's sparse autoregression: a group lasso that keeps or drops all lags of an edge.

minimise over R   loss(R)  +  lambda1 sum_(m, n) |(R_1[m, n], ..., R_M[m, n])|_2
"""

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.lasso_var import sparse_var
from dask_cgp.estimators.request import Request


@any_loss
def svar(problem: LaggedProblem, request: Request) -> Estimate:
    return sparse_var(problem, request, group=problem.lags)
