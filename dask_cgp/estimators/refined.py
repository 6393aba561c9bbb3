"""The default estimator: from the simplified estimate, refit A and c in turn.

Given (A, c), the prediction is `U + A H`, so A is a lasso problem with N unknowns per row where
the first step had MN. See `refined_objective` for what is minimised.
"""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.lasso_var import lasso_var
from dask_cgp.estimators.refined_objective import Objective, Point
from dask_cgp.estimators.request import Request
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.evidence import q_values
from dask_cgp.numerics.linearisation import Linearisation
from dask_cgp.numerics.polynomials import coefficient_table

MAX_ROUNDS = 200
SHORTEST_STEP = 1e-3
# Rounds end when one gains less log-likelihood per node than this many times `tol`.
GAIN_PER_TOL = 50.0


def refined(problem: LaggedProblem, request: Request) -> Estimate:
    request = replace(request, prior=request.prior.with_free_diagonal(), by_noise=True)
    point = _first_point(problem, request)
    # The scales come from the start, and once more when a round has taken it near the answer.
    for rounds in (1, MAX_ROUNDS):
        objective = Objective.scaled_at(point, problem, request)
        point, violation, values, settled = _descend(problem, objective, point, request.tol, rounds)
    noise, levels = point.terms.mean_squares(point.c), objective.penalty.levels[0]
    estimate = Estimate(point.adjacency, noise, levels, violation, point.c, settled=settled)
    facts = {"lambda2": objective.lambda2, "concavity": request.concavity}
    estimate = estimate.noting(facts, objective=("iteration", values))
    return estimate if request.rough else _with_evidence(problem, estimate, request)


def _first_point(problem: LaggedProblem, request: Request) -> Point:
    start = request.start or lasso_var(problem, replace(request, rough=True))
    c = coefficient_table(problem.lags, 0.0)
    if start.c is not None:
        c[: len(start.c), : len(start.c) + 1] = start.c
    return Point(start.adjacency, c, problem.term_products(start.adjacency))


def _descend(
    problem: LaggedProblem, objective: Objective, point: Point, tol: float, rounds: int
) -> tuple[Point, Floats, list[float], bool]:
    """Return the last point, its rows' violations, the objective by round, and if it settled."""
    point = objective.best_at(point.adjacency, point.terms, problem.lags)
    values, step = [objective.value(point)], 1.0
    enough = GAIN_PER_TOL * tol * problem.nodes * objective.nat
    for _ in range(rounds):
        rows = problem.linearised(Linearisation(point.adjacency, point.c, objective.weights, step))
        (fit,) = rows.solve(objective.tangent(point.adjacency, step), tol, point.adjacency)
        trial = objective.best_at(fit.coefs, problem.term_products(fit.coefs), problem.lags)
        gain = values[-1] - objective.value(trial)
        if gain >= 0:
            point = trial
            values.append(values[-1] - gain)
        if abs(gain) < enough or step < SHORTEST_STEP:
            return point, fit.violation, values, True
        # A shorter step is solved for afresh, since a blend of two sparse graphs is not sparse.
        step = min(1.2 * step, 1.0) if gain >= 0 else step / 2
    return point, fit.violation, values, False


def _with_evidence(problem: LaggedProblem, estimate: Estimate, request: Request) -> Estimate:
    assert estimate.c is not None
    adjacency, prior = estimate.adjacency, request.prior
    rows = problem.linearised(Linearisation(adjacency, estimate.c))
    z = rows.member_scores(adjacency, prior.unpenalized, problem.steps)
    q, between = np.full(len(z), np.nan), np.not_equal(*adjacency.tocoo().coords)
    q[between] = q_values(z[between], prior.pairs)
    return estimate.noting({}, z=("edge", z), q_value=("edge", q))
