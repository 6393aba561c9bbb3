"""The paper's simplified algorithm: a lasso VAR, then A = R_1, then c from the data."""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.coefficients import CoefficientProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.lasso_var import lasso_var
from dask_cgp.estimators.prior import Prior
from dask_cgp.numerics.polynomials import coefficient_table
from dask_cgp.options import FitOptions, is_auto


def simplified(problem: LaggedProblem, options: FitOptions, prior: Prior) -> Estimate:
    var = lasso_var(problem, options, prior)
    terms = problem.term_products(var.adjacency)
    filters = CoefficientProblem.from_data(terms, np.ones(problem.nodes))
    lambda2 = 0.0 if is_auto(options.lambda2) else float(options.lambda2)
    free, _ = filters.solve(lambda2)
    c = coefficient_table(problem.lags, free)
    noise = terms.mean_squares(c)
    return replace(var, c=c, later_filters=(), noise_variance=noise, facts={"lambda2": lambda2})
