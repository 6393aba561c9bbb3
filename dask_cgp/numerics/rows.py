"""Many lasso problems that share one design, solved a block of rows at a time.

Each row minimises half its mean squared residual plus a `Penalty`. It is solved exactly on a small
working set; then one product for the whole block finds the regressors outside it that want in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.masks import Mask
from dask_cgp.numerics.penalty import Penalty
from dask_cgp.numerics.working_sets import Newcomers, WorkingSets

MAX_PASSES = 100
FEWEST_NEWCOMERS = 64
# Screening may err by this share of the penalty, so whatever comes that close is solved exactly.
SLACK = 0.003


class Design(Protocol):
    """What the solver needs to know of the regressors and of the targets."""

    @property
    def margin(self) -> float:
        """Regressors join a working set from this share of the penalty level up."""

    def spreads(self) -> Floats:
        """Return each regressor's root mean square."""

    def moments(self, target: int, members: Ints) -> Floats:
        """Return the mean products of these regressors and, last, of the target."""

    def slopes(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        """Yield the negative gradient in tiles of regressors, each with its first index.

        A row's values may be off by its `slack`.
        """

    def solve(
        self, targets: Ints, sets: WorkingSets, rows: Ints, levels: Floats, tolerances: Floats
    ) -> tuple[Floats, Floats]:
        """Solve these rows on their sets; return their violations and mean squared residuals."""

    def mean_squares(self, targets: Ints, coefs: csr_array) -> Floats:
        """Return the mean squared residual that these coefficients leave."""


@dataclass(frozen=True)
class RowFit:
    """The solution of some rows at one point of a penalty path."""

    coefs: csr_array
    violation: Floats  # of the optimality conditions, relative to the penalty level
    mean_square: Floats  # of the residuals

    @classmethod
    def stack(cls, blocks: Sequence[Self]) -> Self:
        return cls(
            sparse.vstack([block.coefs for block in blocks], format="csr"),
            np.concatenate([block.violation for block in blocks]),
            np.concatenate([block.mean_square for block in blocks]),
        )


def solve_rows(
    design: Design, targets: Ints, penalty: Penalty, tol: float, start: csr_array | None = None
) -> list[RowFit]:
    """Solve the rows of `targets` at each point of the path, each from the one before."""
    nothing = csr_array((len(targets), len(penalty.weights)))
    sets = WorkingSets(nothing if start is None else start, penalty)
    # With no penalty to be relative to, violations are measured against a small one.
    small = 1e-4 * design.mean_squares(targets, nothing) + np.finfo(float).tiny
    path = []
    for levels, upcoming in zip(penalty.levels, [*penalty.levels[1:], np.inf], strict=True):
        units = np.where(levels > 0, levels, small)
        floors = design.margin * np.minimum(levels, upcoming)
        violation, mean_square = np.zeros(len(targets)), np.zeros(len(targets))
        rows = np.arange(len(targets))
        for _ in range(MAX_PASSES):
            inside, mean_square[rows] = design.solve(
                targets[rows], sets, rows, levels[rows], tol * units[rows]
            )
            mask = penalty.mask and penalty.mask.of_rows(rows)
            outside = _screen(design, targets[rows], sets, rows, floors[rows], mask) - levels[rows]
            violation[rows] = np.maximum(inside, outside)
            rows = rows[outside > tol * units[rows]]
            if not rows.size:
                break
        path.append(
            RowFit(sets.coefficients(np.arange(len(targets))), violation / units, mean_square)
        )
    return path


def _screen(
    design: Design, targets: Ints, sets: WorkingSets, rows: Ints, floors: Floats, mask: Mask | None
) -> Floats:
    """Renew the rows' working sets, and bound the scores outside the old ones."""
    coefs = sets.coefficients(rows)
    # Doubling the set bounds the passes by the logarithm of the support's size.
    limits = np.maximum(FEWEST_NEWCOMERS, 2 * np.diff(coefs.indptr)) // sets.group + 1
    newcomers = Newcomers(sets, rows, floors, limits)
    for first, slopes in design.slopes(
        targets, coefs, SLACK * floors * sets.weights.min() / sets.group
    ):
        if mask:
            mask.hide_barred(slopes, first)
        if sets.group > 1:
            slopes = np.linalg.norm(slopes.reshape(len(rows), sets.group, -1), axis=1)
        newcomers.consider(slopes, first)
    sets.renew(rows, floors, newcomers)
    return newcomers.best_score() + SLACK * floors
