"""The filter coefficients c, given A: a small lasso problem in the free entries of c.

It is fitted to the data (the paper's eq. 12) or to the filters R_i (eq. 11). With a graph that is
given, this is the whole estimator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.domains import is_auto
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.interface import (
    LEAST_NOISE,
    Estimate,
    Request,
    geometric_mean,
    node_variances,
)
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.graph_filters import coefficient_table, free_terms
from dask_cgp.numerics.moments.covariances import TermProducts
from dask_cgp.numerics.solvers.lasso import solve_lasso

LAMBDA2_SHARES = np.append(np.geomspace(1, 1e-4, 17), 0)  # of the penalty that makes c zero
ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class CoefficientProblem:
    """The loss is `(power - 2 linear c + c' gram c) / 2`."""

    gram: Floats
    linear: Floats
    power: float

    @classmethod
    def from_data(cls, terms: TermProducts, weights: Floats) -> Self:
        """Return the loss of eq. 12, `1/2 sum_n weight_n * mean squared residual_n`."""
        return cls.from_pooled(np.tensordot(weights, terms.products, axes=1))

    @classmethod
    def from_pooled(cls, products: Floats) -> Self:
        # The first three terms are x[k], x[k - 1] and A x[k - 1]; c fixes how they combine.
        target = np.array([1.0, 0.0, -1.0])
        power = float(target @ products[:3, :3] @ target)
        return cls(products[3:, 3:].copy(), target @ products[:3, 3:], power)

    @classmethod
    def beside_first_filter(cls, products: Floats) -> Self:
        """Return `from_pooled`, with the sizes of A and of its diagonal left free.

        An A from a sweep or two is shrunk by its penalty. Held to that size, it would leave the
        later filters to make up the difference, and they would then take evidence from its edges.
        """
        given = products[1:3]
        left = products - given.T @ np.linalg.lstsq(given[:, 1:3], given)[0]
        return cls(left[3:, 3:].copy(), left[0, 3:].copy(), float(left[0, 0]))

    @classmethod
    def from_filters(cls, adjacency: csr_array, later: Sequence[csr_array], weight: float) -> Self:
        """Return the loss of eq. 11, `weight / 2 sum_(i > 1) |R_i - P_i(A, c)|^2`."""
        lag, power = free_terms(1 + len(later))
        nodes, count = adjacency.shape[0], power.max(initial=0) + 1
        products = np.zeros((count + len(later), count))
        for start in range(0, nodes, ROWS_AT_ONCE):  # Whole powers of A could be dense.
            rows = slice(start, start + ROWS_AT_ONCE)
            powers = [sparse.eye_array(nodes, format="csr")[rows]]
            for _ in range(count - 1):
                powers.append(powers[-1] @ adjacency)
            blocks = [*powers, *(matrix[rows] for matrix in later)]
            products += [[block.multiply(other).sum() for other in powers] for block in blocks]
        gram = products[np.ix_(power, power)] * (lag[:, None] == lag)
        size = sum(matrix.data @ matrix.data for matrix in later)
        return cls(weight * gram, weight * products[count + lag - 2, power], weight * size)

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


def with_coefficients(problem: LaggedProblem, request: Request, graph: Estimate) -> Estimate:
    """Fit c to the A of `graph`."""

    def fit_c(problem: LaggedProblem, request: Request) -> Estimate:
        terms = problem.term_products(graph.adjacency)
        data = loss = CoefficientProblem.from_data(terms, np.ones(problem.nodes))
        if request.options.c_from == "filters" and graph.first_step:
            later, variance = (
                graph.first_step.later_filters,
                geometric_mean(node_variances(problem)),
            )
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
        estimate = replace(estimate, stopped=graph.stopped if optimal else "iteration limit")
        return estimate.noting({"lambda2": float(lambda2)})

    return any_loss(fit_c)(problem, replace(request, start=None))


def _criterion(
    problem: LaggedProblem, graph: Estimate, data: CoefficientProblem, free: Floats
) -> float:
    """Return the BIC (Schwarz 1978), plus what c gains by magnifying A's noise."""
    values = problem.nodes * problem.steps
    misfit = values * np.log(max(data.loss(free) / (data.power or 1.0), LEAST_NOISE))
    magnifying = free[free_terms(problem.lags)[1] > 0]
    fitted_edges = graph.edge_count if graph.first_step else 0
    return float(
        misfit + np.log(values) * np.count_nonzero(free) + fitted_edges * magnifying @ magnifying
    )


def known_graph(problem: LaggedProblem, request: Request) -> Estimate:
    """Fit filters on a graph that is given, as the paper's distance graph is."""
    graph, nothing = request.constraints.graph, np.zeros(problem.nodes)
    assert graph is not None
    if not request.constraints.graph_weighted:
        graph = _first_filter(problem, graph)
    return with_coefficients(problem, request, Estimate(graph, nothing, nothing, nothing))


def _first_filter(problem: LaggedProblem, graph: csr_array) -> csr_array:
    """Return the best `a I + b G`. Polynomials in that are the polynomials in G."""
    products = problem.term_products(graph).products.sum(axis=0)
    shift, scale = np.linalg.lstsq(products[1:, 1:], products[0, 1:], rcond=None)[0][:2]
    return csr_array(shift * sparse.eye_array(problem.nodes) + scale * graph)
