"""Sweeps of block coordinate descent over the matrices of a commuting autoregression.

minimise over R   loss(R)  +  penalty(R_1)  +  lambda3 sum_(i < j) |[R_i, R_j]|^2
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.commutators import BlockProblem, Matrix, commutator_norms, dense, times
from dask_cgp.numerics.covariances import Covariances
from dask_cgp.numerics.penalty import Penalty

# A block need not be solved exactly, as the next blocks move its optimum again.
INNER_STEPS, INNER_SHRINK = 6, 0.3


@dataclass(frozen=True)
class Setting:
    penalty: Penalty
    lambda3: float
    tol: float


@dataclass(frozen=True)
class Iterate:
    """R_1 is sparse and the others are dense."""

    filters: Sequence[Matrix]
    mean_squares: Floats
    commutators: float
    value: float
    violation: Floats  # of the rows of R_1, in their last update
    before: Sequence[Matrix] = ()
    streak: int = 0  # sweeps since momentum last overshot

    @classmethod
    def at(cls, moments: Covariances, filters: Sequence[Matrix], setting: Setting) -> Self:
        mean_squares = moments.present.diagonal().copy()
        for i, matrix in enumerate(filters, 1):
            rest = 2 * moments.block(0, i) - times(matrix, moments.block(i, i))
            for j, earlier in enumerate(filters[: i - 1], 1):
                rest -= 2 * times(earlier, moments.block(j, i))
            mean_squares -= np.einsum("ij,ij->i", rest, dense(matrix))
        norms = sum(commutator_norms(matrix, filters[:i]) for i, matrix in enumerate(filters))
        value = mean_squares.sum() / 2 + setting.penalty.value(filters[0]) + setting.lambda3 * norms
        return cls(filters, mean_squares.clip(0), norms, float(value), np.zeros(moments.nodes))

    def __sizeof__(self) -> int:
        return 16 * len(self.filters) * len(self.mean_squares) ** 2


def first_iterate(moments: Covariances, filters: Sequence[csr_array], setting: Setting) -> Iterate:
    return Iterate.at(moments, [filters[0], *map(dense, filters[1:])], setting)


def sweep(moments: Covariances, last: Iterate, setting: Setting) -> Iterate:
    """Update each block in turn, from a point carried on by momentum if that ends lower."""
    if last.streak:
        carry = last.streak / (last.streak + 3)
        ahead = [
            now + carry * (now - then) for now, then in zip(last.filters, last.before, strict=True)
        ]
        trial = _update_blocks(moments, ahead, setting)
        if trial.value < last.value:
            return replace(trial, before=last.filters, streak=last.streak + 1)
    trial = _update_blocks(moments, last.filters, setting)
    return replace(trial, before=last.filters, streak=1) if trial.value < last.value else last


def block_problem(
    moments: Covariances, filters: Sequence[Matrix], lag: int, lambda3: float
) -> BlockProblem:
    """Return the convex problem in R_lag with the other matrices held."""
    others = {j: matrix for j, matrix in enumerate(filters, 1) if j != lag}
    linear = moments.block(0, lag).copy()
    for j, matrix in others.items():
        linear -= times(matrix, moments.block(j, lag))
    gram = np.ascontiguousarray(moments.block(lag, lag))
    return BlockProblem(gram, linear, list(others.values()), lambda3)


def _update_blocks(moments: Covariances, start: Sequence[Matrix], setting: Setting) -> Iterate:
    filters = list(start)
    first = block_problem(moments, filters, 1, setting.lambda3)
    rows = first.improve_sparse(filters[0], setting.penalty, setting.tol)
    filters[0] = rows.coefs
    for lag in range(2, len(filters) + 1):
        block = block_problem(moments, filters, lag, setting.lambda3)
        filters[lag - 1] = block.improve_dense(filters[lag - 1], INNER_STEPS, INNER_SHRINK)
    return replace(Iterate.at(moments, filters, setting), violation=rows.violation)
