"""A vector autoregression with an l1 penalty on every lag.

minimise over R   1/(2T) sum_k |x[k] - sum_i R_i x[k - i]|^2  +  lambda1 sum_i |vec R_i|_1
"""

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.prior import Prior
from dask_cgp.numerics.rows import Penalty
from dask_cgp.options import FitOptions, is_auto


def lasso_var(problem: LaggedProblem, options: FitOptions, prior: Prior) -> Estimate:
    nodes, width = problem.nodes, problem.nodes * problem.lags
    rows = problem.regression()
    weights = np.tile(prior.source_weights, problem.lags)
    if is_auto(options.lambda1):
        power = rows.mean_squares(csr_array((nodes, width)))
        levels = np.sqrt(2 * np.log(2 * width) / problem.steps * power * power.mean())
    else:
        levels = np.full(nodes, options.lambda1, dtype=float)
    (fit,) = rows.solve(Penalty(levels[None], weights), options.tol)
    first, *later = (fit.coefs[:, start : start + nodes] for start in range(0, width, nodes))
    return Estimate(first, fit.mean_square, levels, fit.violation, later_filters=tuple(later))
