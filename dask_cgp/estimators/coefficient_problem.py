"""A quadratic loss in the free entries of c, given A."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.lasso import solve_lasso
from dask_cgp.numerics.polynomials import free_terms
from dask_cgp.numerics.terms import TermProducts

ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class CoefficientProblem:
    """The loss is `(power - 2 linear c + c' gram c) / 2`."""

    gram: Floats
    linear: Floats
    power: float

    @classmethod
    def from_data(cls, terms: TermProducts, weights: Floats) -> Self:
        """Return the loss `1/2 sum_n weight_n * mean squared residual_n`."""
        products = np.tensordot(weights, terms.products, axes=1)
        # The first three terms are x[k], x[k - 1] and A x[k - 1]; c fixes how they combine.
        target = np.array([1.0, 0.0, -1.0])
        power = float(target @ products[:3, :3] @ target)
        return cls(products[3:, 3:].copy(), target @ products[:3, 3:], power)

    @classmethod
    def from_filters(cls, adjacency: csr_array, later: Sequence[csr_array], weight: float) -> Self:
        """Return the loss `weight / 2 sum_(i > 1) |R_i - P_i(A, c)|^2`."""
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
