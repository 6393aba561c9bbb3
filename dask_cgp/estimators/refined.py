"""The default estimator: refit A and c in turn from the simplified estimate; test the edges."""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.descent import descend
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.lasso_var import sparse_var
from dask_cgp.estimators.objective import Point, RefinedObjective
from dask_cgp.estimators.request import Request
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.evidence import q_values
from dask_cgp.numerics.linearisation import Linearisation
from dask_cgp.numerics.polynomials import coefficient_table


def refined(problem: LaggedProblem, request: Request) -> Estimate:
    request = replace(request, prior=request.prior.with_free_diagonal(), by_noise=True)
    estimate = _refit(problem, request)
    return estimate if request.rough else _with_evidence(problem, request, estimate)


@any_loss
def _refit(problem: LaggedProblem, request: Request) -> Estimate:
    start = request.start or sparse_var(problem, replace(request, rough=True), group=1)
    c = coefficient_table(problem.lags, 0.0) if start.c is None else start.c
    point = Point(start.adjacency, c, problem.term_products(start.adjacency))
    # The scales come from the start, and once more when a round has taken it near the answer.
    for rounds in (1, 0):
        objective = RefinedObjective.scaled_at(point, problem, request)
        point = objective.best_at(point.adjacency, point.terms, problem.lags)
        descent = descend(problem, request, objective, point, rounds)
        point = descent.point
    estimate = descent.as_estimate(objective.penalty.levels[0] / request.options.l1_ratio)
    return estimate.noting({"lambda2": objective.lambda2, "concavity": request.concavity})


def _with_evidence(problem: LaggedProblem, request: Request, estimate: Estimate) -> Estimate:
    assert estimate.c is not None
    adjacency, prior = estimate.adjacency, request.prior
    inliers: Floats = np.ones(problem.nodes)
    if estimate.thresholds is not None:
        problem, clipping = problem.clipped(estimate.dynamics, estimate.thresholds)
        inliers = clipping.inliers  # Clipped steps say nothing of how sharp the optimum is.
    rows = problem.linearised(Linearisation(adjacency, estimate.c))
    target, source = adjacency.tocoo().coords
    z = rows.member_scores(adjacency, prior.unpenalized, problem.steps) * inliers[target]
    q = np.full(len(z), np.nan)
    q[target != source] = q_values(z[target != source], prior.pairs)
    return estimate.noting({}, z=("edge", z), q_value=("edge", q))
