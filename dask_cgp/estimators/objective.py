"""The joint objectives in (A, c).

    sum_n w_n (mean squared residual_n / 2  +  sum_j p(A_nj))  +  q(c)

In the paper's, w is 1, and p and q are l1 penalties. In the refined one, `w_n` is a typical noise
variance over node n's; p is the minimax concave penalty, which starts at the slope lambda1, scaled
by the target's noise and the source's spread, and levels off for strong edges; and q is a ridge.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.coefficient_problem import CoefficientProblem
from dask_cgp.estimators.noise import LEAST_NOISE, as_new_errors, power, typical
from dask_cgp.estimators.request import Request
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.penalty import Penalty
from dask_cgp.numerics.polynomials import coefficient_table, free_terms
from dask_cgp.numerics.terms import TermProducts
from dask_cgp.options import is_auto

# Left alone, c undoes the shrinkage of weak edges and magnifies their noise.
RIDGE_PER_WEAK_EDGE = 6.0


@dataclass(frozen=True)
class Point:
    adjacency: csr_array
    c: Floats
    terms: TermProducts

    @property
    def free(self) -> Floats:
        lag, order = free_terms(len(self.c))
        return self.c[lag - 1, order]


@dataclass(frozen=True)
class Objective:
    """The paper's objective."""

    weights: Floats
    penalty: Penalty
    lambda2: float
    noise: float  # a typical variance
    # Whether a row also answers for the nodes that it drives, as an exact minimum needs.
    whole: ClassVar[bool] = True

    def value(self, point: Point) -> float:
        loss = self.weights @ point.terms.mean_squares(point.c) / 2
        return float(loss + self._graph_cost(point.adjacency) + self._filter_cost(point))

    def best_at(self, adjacency: csr_array, terms: TermProducts, lags: int) -> Point:
        """Return the point with this A and the best c."""
        free = self._best_free(CoefficientProblem.from_data(terms, self.weights), lags)
        return Point(adjacency, coefficient_table(lags, free), terms)

    def tangent(self, adjacency: csr_array) -> Penalty:
        """Return the weighted l1 penalty that touches ours from above at A."""
        return self.penalty

    def _graph_cost(self, adjacency: csr_array) -> float:
        return replace(self.penalty, levels=self.penalty.levels * self.weights).value(adjacency)

    def _filter_cost(self, point: Point) -> float:
        return self.lambda2 * np.abs(point.free).sum()

    def _best_free(self, loss: CoefficientProblem, lags: int) -> Floats:
        return loss.solve(self.lambda2)[0]


@dataclass(frozen=True)
class RefinedObjective(Objective):
    bends: Floats  # how fast the penalty's slope falls, by source
    nat: float  # the change in the objective that is one unit of log-likelihood
    # Otherwise a hub's row would fit the shocks that its followers share, and predict worse.
    whole: ClassVar[bool] = False

    @classmethod
    def scaled_at(cls, point: Point, problem: LaggedProblem, request: Request) -> Self:
        sizes = np.diff(point.adjacency.indptr)
        noises = as_new_errors(problem, point.terms.mean_squares(point.c), sizes)
        spreads = point.terms.signal_spreads(point.c).clip(np.sqrt(LEAST_NOISE * power(problem)))
        noise, bends = typical(noises), request.concavity * spreads**2
        penalty = request.penalty(request.lambda1 * np.sqrt(noises / noise))
        penalty = replace(penalty, weights=penalty.weights * spreads / typical(spreads))
        objective = cls(noise / noises, penalty, 0.0, noise, bends, noise / problem.steps)
        if is_auto(lambda2 := request.options.lambda2):
            weak = int(np.count_nonzero(objective._faded(point.adjacency) < 1))
            # With none at the start, c could still grow until tiny edges escaped their penalty.
            lambda2 = RIDGE_PER_WEAK_EDGE * max(weak, problem.nodes) * objective.nat
        return replace(objective, lambda2=float(lambda2))

    def tangent(self, adjacency: csr_array) -> Penalty:
        discounts = adjacency.copy()
        discounts.data = self._faded(adjacency)
        return replace(self.penalty, discounts=discounts.maximum(self.penalty.discounts))

    def _graph_cost(self, adjacency: csr_array) -> float:
        if not self.bends.any():
            return super()._graph_cost(adjacency)
        target, source = adjacency.tocoo().coords
        faded, prices = self._faded(adjacency), self.penalty.prices(adjacency)
        return float(
            self.weights[target] @ (prices**2 / self.bends[source] * faded * (1 - faded / 2))
        )

    def _filter_cost(self, point: Point) -> float:
        return float(self._ridge(len(point.c)) @ point.free**2 / 2)

    def _best_free(self, loss: CoefficientProblem, lags: int) -> Floats:
        return loss.solve_ridge(self._ridge(lags))

    def _ridge(self, lags: int) -> Floats:
        # One nat on every entry settles those that the data leave open.
        return self.nat + self.lambda2 * (free_terms(lags)[1] > 0)

    def _faded(self, adjacency: csr_array) -> Floats:
        """Return the share of its first slope that each entry's penalty has lost."""
        lost = self.bends[adjacency.indices] * np.abs(adjacency.data)
        prices = self.penalty.prices(adjacency)
        return np.divide(lost, prices, out=np.ones_like(lost), where=lost < prices)
