"""Lower a joint objective by refitting A and c in turn.

Given (A, c), the prediction is `U + A H`, so A is a lasso problem with N unknowns per row.
"""

from dataclasses import dataclass, replace

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.objective import Objective, Point
from dask_cgp.estimators.request import Request
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.linearisation import Linearisation

MAX_ROUNDS = 300
SHORTEST_STEP = 1e-3
MOST_EDGES_PER_STEP = 0.8


@dataclass(frozen=True)
class Descent:
    point: Point
    violation: Floats  # of the rows, in the last round
    values: list[float]  # the objective at the start and after each round
    settled: bool

    def as_estimate(self, levels: Floats) -> Estimate:
        adjacency, c = self.point.adjacency, self.point.c
        noise = self.point.terms.mean_squares(c)
        estimate = Estimate(adjacency, noise, levels, self.violation, c, settled=self.settled)
        return estimate.noting({}, objective=("iteration", self.values))


def descend(
    problem: LaggedProblem, request: Request, objective: Objective, point: Point, rounds: int = 0
) -> Descent:
    values, step = [objective.value(point)], 1.0
    enough = request.enough_gain(problem, objective.noise)
    # What an edge does within U and H adds a slope but no curvature. On more regressors than there
    # are steps, a row's problem could then have no minimum.
    limited = objective.whole and problem.lags > 1 and problem.nodes >= problem.steps
    most = int(MOST_EDGES_PER_STEP * problem.steps) if limited else None
    for _ in range(rounds or request.options.max_iter or MAX_ROUNDS):
        rows = problem.linearised(Linearisation(point.adjacency, point.c, objective.whole, step))
        penalty = objective.tangent(point.adjacency)
        shortened = replace(penalty, levels=step * penalty.levels, most=most)
        (fit,) = rows.solve(shortened, request.tol, point.adjacency)
        trial = objective.best_at(fit.coefs, problem.term_products(fit.coefs), problem.lags)
        gain = values[-1] - objective.value(trial)
        if gain >= 0:
            point = trial
            values.append(values[-1] - gain)
        if abs(gain) < enough or step < SHORTEST_STEP:
            return Descent(point, fit.violation, values, settled=True)
        # A shorter step is solved for afresh, since a blend of two sparse graphs is not sparse.
        step = min(1.2 * step, 1.0) if gain >= 0 else step / 2
    return Descent(point, fit.violation, values, settled=False)
