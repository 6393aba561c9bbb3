"""Lower a joint objective in (A, c) by refitting A and c in turn.

    sum_n w_n (mean squared residual_n / 2  +  sum_j p(A_nj))  +  q(c)

In the paper's eq. 7, w is 1, and p and q are l1 penalties. Horner's rule writes the prediction as
`U + A H`. Holding U and H leaves a penalised regression with N unknowns for each row of A.
A sweep solves all those rows apart, and c is then fitted to their A.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.filter_coefficients import CoefficientProblem
from dask_cgp.estimators.interface import Estimate, Request, Stop, sweep_screening
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.graph_filters import Linearisation, coefficient_table, free_terms
from dask_cgp.numerics.moments.covariances import TermProducts
from dask_cgp.numerics.solvers.penalties import Penalty, Screening

# Limits that only a fit in trouble meets. The results of the paper's methods, which are kept as
# released, rest on them.
MAX_SWEEPS, SHORTEST_STEP, MOST_EDGES_PER_STEP = 300, 1e-3, 0.8
# Among many rows, a sweep is the last if the new A and c change what the rows' own solves foresaw
# by under so many nats a row. The next would gain less than one. Ablation: "settled sweeps".
SETTLED_NATS = 3.0


@dataclass(frozen=True)
class Point:
    adjacency: csr_array
    c: Floats
    terms: TermProducts

    @property
    def free(self) -> Floats:
        lag, power = free_terms(len(self.c))
        return self.c[lag - 1, power]


@dataclass(frozen=True)
class Objective:
    """The paper's eq. 7."""

    weights: Floats
    penalty: Penalty
    lambda2: float
    noise: float  # the geometric mean of the nodes' variances
    # Whether a row also answers for the nodes that it drives, as an exact minimum needs.
    whole: ClassVar[bool] = True

    def value(self, point: Point) -> float:
        loss = self.weights @ point.terms.mean_squares(point.c) / 2
        return float(loss + self._graph_cost(point.adjacency) + self._filter_cost(point))

    def best_at(self, adjacency: csr_array, terms: TermProducts, lags: int) -> Point:
        """Return the point with this A and the best c."""
        free = self._best_free(np.tensordot(self.weights, terms.products, axes=1), lags)
        return Point(adjacency, coefficient_table(lags, free), terms)

    def _graph_cost(self, adjacency: csr_array) -> float:
        return replace(self.penalty, lambdas=self.penalty.lambdas * self.weights).value(adjacency)

    def _filter_cost(self, point: Point) -> float:
        return self.lambda2 * np.abs(point.free).sum()

    def _best_free(self, pooled: Floats, lags: int) -> Floats:
        return CoefficientProblem.from_pooled(pooled).solve(self.lambda2)[0]


@dataclass(frozen=True)
class Descent:
    point: Point
    violation: Floats  # of the rows' KKT conditions, in the last sweep
    values: list[float]  # the objective at the start and after each sweep
    stopped: Stop

    def as_estimate(self, row_lambdas: Floats) -> Estimate:
        adjacency, c = self.point.adjacency, self.point.c
        noise = self.point.terms.mean_squares(c)
        estimate = Estimate(adjacency, noise, row_lambdas, self.violation, c, stopped=self.stopped)
        return estimate.noting({}, objective=("iteration", self.values))


def descend(
    problem: LaggedProblem, request: Request, objective: Objective, point: Point, sweeps: int = 0
) -> Descent:
    """Take sweeps, backtracking on the step, until one gains too little or `sweeps` are done."""
    values, step, gain = [objective.value(point)], 1.0, 0.0
    enough = request.enough_gain(problem, objective.noise)
    # What an edge does within U and H adds to the gradient but not to the curvature. On more
    # regressors than there are steps, a row's problem could then have no minimum.
    limited = objective.whole and problem.lags > 1 and problem.nodes >= problem.steps
    most = int(MOST_EDGES_PER_STEP * problem.steps) if limited else None
    screening, settled = Screening(), 0.0
    if request.in_sweeps:
        screening = sweep_screening(problem.steps)
        settled = problem.nodes * objective.noise * SETTLED_NATS / problem.steps
    if not objective.whole and (sweeps or request.rough):  # The next sweep screens again.
        screening = replace(screening, times=1)
    for _ in range(sweeps or request.options.max_iter or MAX_SWEEPS):
        rows = problem.linearised(Linearisation(point.adjacency, point.c, objective.whole, step))
        shortened = replace(objective.penalty.times(step), most=most, screening=screening)
        (fit,) = rows.solve(shortened, request.tol, point.adjacency)
        trial = objective.best_at(fit.coefs, problem.term_products(fit.coefs), problem.lags)
        gain, before = values[-1] - objective.value(trial), gain
        unforeseen = objective.weights @ (trial.terms.mean_squares(trial.c) - fit.mean_square) / 2
        is_settled = step == 1 and abs(unforeseen) < settled and gain > -settled
        if gain >= 0 or is_settled:
            point = trial
            values.append(values[-1] - gain)
        if abs(gain) < max(enough, settled * (gain < 0)) or is_settled:
            return Descent(point, fit.violation, values, "converged")
        if gain < 0 and step < SHORTEST_STEP:
            # Rows that answer only for themselves end where their step leads gently uphill. A
            # rise that does not shrink with the step is a fault.
            at_rest = not objective.whole and gain > 0.75 * before
            stop: Stop = "converged" if at_rest else "line search failed"
            return Descent(point, fit.violation, values, stop)
        # A shorter step is solved for afresh, since a blend of two sparse graphs is not sparse.
        step = min(1.2 * step, 1.0) if gain >= 0 else step / 2
    return Descent(point, fit.violation, values, "iteration limit")
