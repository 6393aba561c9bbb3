"""What the refined estimator minimises.

    sum_n w_n (mean squared residual_n / 2  +  sum_j mcp(A_nj))  +  lambda2 / 2 sum_(j > 0) c_ij^2

`w_n` is a typical noise variance over node n's. The minimax concave penalty starts at the slope
lambda1, scaled by the target's noise and the source's spread, and levels off for strong edges.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.coefficients import CoefficientProblem
from dask_cgp.estimators.noise import LEAST_NOISE, as_new_errors, power, typical
from dask_cgp.estimators.request import Request
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.polynomials import coefficient_table, free_terms
from dask_cgp.numerics.rows import Penalty
from dask_cgp.numerics.terms import TermProducts
from dask_cgp.options import is_auto

# Left alone, c undoes the shrinkage of weak edges and magnifies their noise.
RIDGE_PER_WEAK_EDGE = 6.0


@dataclass(frozen=True)
class Point:
    adjacency: csr_array
    c: Floats
    terms: TermProducts


@dataclass(frozen=True)
class Objective:
    weights: Floats
    spreads: Floats
    penalty: Penalty  # at A = 0
    concavity: float
    nat: float  # the change in the objective that is one unit of log-likelihood
    lambda2: float = 0.0

    @classmethod
    def scaled_at(cls, point: Point, problem: LaggedProblem, request: Request) -> Self:
        sizes = np.diff(point.adjacency.indptr)
        noise = as_new_errors(problem, point.terms.mean_squares(point.c), sizes)
        spreads = point.terms.signal_spreads(point.c).clip(np.sqrt(LEAST_NOISE * power(problem)))
        weights = typical(noise) / noise
        penalty = request.prior.penalty(request.lambda1 / np.sqrt(weights))
        penalty = replace(penalty, weights=penalty.weights * spreads / typical(spreads))
        objective = cls(
            weights, spreads, penalty, request.concavity, typical(noise) / problem.steps
        )
        lambda2 = request.options.lambda2
        if is_auto(lambda2):
            size, _, knee = objective._entries(point.adjacency)
            lambda2 = RIDGE_PER_WEAK_EDGE * np.count_nonzero(size < knee) * objective.nat
        return replace(objective, lambda2=float(lambda2))

    def value(self, point: Point) -> float:
        size, slope, knee = self._entries(point.adjacency)
        target, source = point.adjacency.tocoo().coords
        size = np.minimum(size, knee)
        mcp = size * (slope - self.concavity * self.spreads[source] ** 2 * size / 2)
        lag, order = free_terms(len(point.c))
        ridge = self._ridge(len(point.c)) @ point.c[lag - 1, order] ** 2
        loss = self.weights @ point.terms.mean_squares(point.c)
        return float((loss + ridge) / 2 + self.weights[target] @ mcp)

    def best_at(self, adjacency: csr_array, terms: TermProducts, lags: int) -> Point:
        """Return the point with this A and the best c."""
        free = CoefficientProblem.from_data(terms, self.weights).solve_ridge(self._ridge(lags))
        return Point(adjacency, coefficient_table(lags, free), terms)

    def tangent(self, adjacency: csr_array, step: float) -> Penalty:
        """Return the weighted l1 penalty that touches ours from above at A."""
        size, _, knee = self._entries(adjacency)
        discounts = adjacency.copy()
        discounts.data = np.divide(size, knee, out=np.ones_like(size), where=size < knee)
        return replace(
            self.penalty,
            levels=step * self.penalty.levels,
            discounts=discounts.maximum(self.penalty.discounts),
        )

    def _ridge(self, lags: int) -> Floats:
        # One nat on every entry settles those that the data leave open.
        return self.nat + self.lambda2 * (free_terms(lags)[1] > 0)

    def _entries(self, adjacency: csr_array) -> tuple[Floats, Floats, Floats]:
        """Return each entry's size, its penalty's first slope, and the size at which that ends."""
        target, source = adjacency.tocoo().coords
        slope = np.zeros(adjacency.nnz)
        if adjacency.nnz and self.penalty.discounts is not None:
            paid = self.penalty.discounts[target, source] == 0
            slope[paid] = self.penalty.levels[0, target[paid]] * self.penalty.weights[source[paid]]
        bend = np.maximum(self.concavity, 1e-100) * self.spreads[source] ** 2
        return np.abs(adjacency.data), slope, slope / bend
