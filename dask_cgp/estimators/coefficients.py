"""The filter coefficients c, given A: from the data or from the filters, with an l1 penalty."""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.coefficient_problem import CoefficientProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.noise import LEAST_NOISE, power, typical
from dask_cgp.estimators.request import Request
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.polynomials import coefficient_table, free_terms
from dask_cgp.options import is_auto

LAMBDA2_SHARES = np.append(np.geomspace(1, 1e-4, 17), 0)  # of the penalty that makes c zero


def with_coefficients(problem: LaggedProblem, request: Request, graph: Estimate) -> Estimate:
    """Fit c to the A of `graph`."""

    def fit_c(problem: LaggedProblem, request: Request) -> Estimate:
        terms = problem.term_products(graph.adjacency)
        data = loss = CoefficientProblem.from_data(terms, np.ones(problem.nodes))
        if request.options.c_from == "filters" and graph.first_step:
            later, variance = graph.first_step.later_filters, typical(power(problem))
            loss = CoefficientProblem.from_filters(graph.adjacency, later, variance)
        estimate, lambda2 = graph, request.options.lambda2
        if is_auto(lambda2):
            tried = np.abs(loss.linear).max(initial=0.0) * LAMBDA2_SHARES
            criteria = [_criterion(problem, graph, data, loss.solve(t)[0]) for t in tried]
            lambda2 = tried[np.argmin(criteria)]
            estimate = graph.noting(
                {}, tried_lambda2=("try2", tried), tried_criterion=("try2", criteria)
            )
        free, optimal = loss.solve(float(lambda2))
        c = coefficient_table(problem.lags, free)
        estimate = replace(estimate, c=c, noise_variance=terms.mean_squares(c))
        return replace(estimate, settled=graph.settled and optimal).noting(
            {"lambda2": float(lambda2)}
        )

    return any_loss(fit_c)(problem, replace(request, start=None))


def _criterion(
    problem: LaggedProblem, graph: Estimate, data: CoefficientProblem, free: Floats
) -> float:
    """Return Schwarz's criterion, plus what c gains by magnifying the noise that A has fitted."""
    values = problem.nodes * problem.steps
    misfit = values * np.log(max(data.loss(free) / (data.power or 1.0), LEAST_NOISE))
    magnifying = free[free_terms(problem.lags)[1] > 0]
    fitted_edges = graph.edge_count if graph.first_step else 0
    return float(
        misfit + np.log(values) * np.count_nonzero(free) + fitted_edges * magnifying @ magnifying
    )
