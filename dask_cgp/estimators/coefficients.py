"""The filter coefficients c, given A: least squares on the data with a penalty.

minimise over c   1/(2T) sum_k |x[k] - sum_i P_i(A, c) x[k - i]|^2  +  lambda2 |c|_1
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.lasso import solve_lasso
from dask_cgp.numerics.terms import TermProducts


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

    def solve(self, lambda2: float) -> tuple[Floats, float]:
        """Return the free entries, and the optimality violation relative to the loss's scale."""
        size = len(self.linear)
        free, scale = np.zeros(size), np.abs(self.linear).max(initial=np.finfo(float).tiny)
        penalty = np.full(size, float(lambda2))
        violation = solve_lasso(
            self.gram, self.linear, penalty, free, np.empty(size), 1e-11 * scale
        )
        return free, violation / scale
