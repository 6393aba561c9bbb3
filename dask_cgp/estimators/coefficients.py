"""The filter coefficients c, given A: least squares on the data with a penalty.

minimise over c   1/(2T) sum_k |x[k] - sum_i P_i(A, c) x[k - i]|^2  +  lambda2 |c|_1
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.noise import LEAST_NOISE
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.lasso import solve_lasso
from dask_cgp.numerics.polynomials import coefficient_table, free_terms
from dask_cgp.numerics.terms import TermProducts
from dask_cgp.options import is_auto


@dataclass(frozen=True)
class CoefficientProblem:
    """The loss as a quadratic in the free entries of c: `(power - 2 linear c + c' gram c) / 2`."""

    gram: Floats
    linear: Floats
    power: float

    @classmethod
    def from_data(cls, terms: TermProducts, weights: Floats) -> Self:
        products = np.tensordot(weights, terms.products, axes=1)
        # The first three terms are x[k], x[k - 1] and A x[k - 1]; c fixes how they combine.
        target = np.array([1.0, 0.0, -1.0])
        power = float(target @ products[:3, :3] @ target)
        return cls(products[3:, 3:].copy(), target @ products[:3, 3:], power)

    def loss(self, free: Floats) -> float:
        return float(self.power - 2 * self.linear @ free + free @ self.gram @ free) / 2

    def solve(self, lambda2: float) -> tuple[Floats, bool]:
        """Return the free entries under an l1 penalty, and whether they are optimal."""
        size = len(self.linear)
        free, scale = np.zeros(size), np.abs(self.linear).max(initial=np.finfo(float).tiny)
        penalty = np.full(size, float(lambda2))
        violation = solve_lasso(
            self.gram, self.linear, penalty, free, np.empty(size), 1e-11 * scale
        )
        return free, violation <= 1e-6 * scale

    def solve_ridge(self, ridge: Floats) -> Floats:
        return np.linalg.solve(self.gram + np.diag(ridge), self.linear)


def with_coefficients(problem: LaggedProblem, estimate: Estimate, lambda2: Any) -> Estimate:
    """Fit c to the estimate's A."""
    terms = problem.term_products(estimate.adjacency)
    filters = CoefficientProblem.from_data(terms, np.ones(problem.nodes))
    if is_auto(lambda2):
        tried = np.abs(filters.linear).max(initial=0.0) * np.append(np.geomspace(1, 1e-4, 17), 0)
        criteria = [_criterion(problem, estimate, filters, filters.solve(t)[0]) for t in tried]
        lambda2 = tried[np.argmin(criteria)]
        estimate = estimate.noting(
            {}, tried_lambda2=("try2", tried), tried_criterion=("try2", criteria)
        )
    free, optimal = filters.solve(lambda2)
    c = coefficient_table(problem.lags, free)
    settled = estimate.settled and optimal
    fitted = replace(estimate, c=c, noise_variance=terms.mean_squares(c), settled=settled)
    return fitted.noting({"lambda2": float(lambda2)})


def _criterion(
    problem: LaggedProblem, estimate: Estimate, filters: CoefficientProblem, free: Floats
) -> float:
    """Return Schwarz's criterion, plus what c gains by magnifying the noise that A has fitted."""
    values = problem.nodes * problem.steps
    misfit = values * np.log(max(filters.loss(free) / (filters.power or 1.0), LEAST_NOISE))
    magnifying = free[free_terms(problem.lags)[1] > 0]
    return float(
        misfit
        + np.log(values) * np.count_nonzero(free)
        + estimate.edge_count * magnifying @ magnifying
    )
