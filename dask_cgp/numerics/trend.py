"""Polynomial trends, fitted from sums that add across blocks of time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints


def trend_basis(positions: Ints | Floats, span: int, degree: int) -> Floats:
    """Return Legendre polynomials at these steps, with steps `0..span - 1` mapped to [-1, 1]."""
    return np.polynomial.legendre.legvander(2.0 * positions / max(span - 1, 1) - 1.0, degree)


@dataclass(frozen=True)
class TrendSums:
    """Sums over time of `y = x - basis @ origin`.

    The origin is a first guess at the trend. Taking it off before squaring keeps a mean of 1e9
    from costing digits.
    """

    origin: Floats  # (degree + 1, node)
    basis_gram: Floats  # basis' basis
    projections: Floats  # basis' y
    squares: Floats  # (node,)

    @classmethod
    def of(cls, deviations: Floats, basis: Floats, origin: Floats) -> Self:
        squares = np.einsum("tn,tn->n", deviations, deviations)
        return cls(origin, basis.T @ basis, basis.T @ deviations, squares)

    @property
    def steps(self) -> float:
        return float(self.basis_gram[0, 0])

    def about(self, origin: Floats) -> Self:
        """Return the same sums, taken about another origin."""
        move = origin - self.origin
        projections = self.projections - self.basis_gram @ move
        squares = self.squares - (move * (self.projections + projections)).sum(axis=0)
        return type(self)(origin, self.basis_gram, projections, squares)

    def __add__(self, other: Self) -> Self:
        if not self.steps:
            return other
        other = other.about(self.origin)
        return type(self)(
            self.origin,
            self.basis_gram + other.basis_gram,
            self.projections + other.projections,
            self.squares + other.squares,
        )

    def fitted(self) -> tuple[Floats, Floats]:
        """Return the least-squares trend, and the variance about it."""
        move = np.linalg.lstsq(self.basis_gram, self.projections, rcond=None)[0]
        left_over = self.squares - (move * self.projections).sum(axis=0)
        return self.origin + move, np.maximum(left_over, 0.0) / self.steps
