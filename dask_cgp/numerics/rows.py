"""Many lasso problems that share one design, solved a block of rows at a time.

Each row minimises half its mean squared residual plus a `Penalty`. It is solved exactly on a small
working set; then one product for the whole block finds the regressors outside it that want in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.newcomers import Newcomers
from dask_cgp.numerics.penalty import Penalty
from dask_cgp.numerics.working_sets import WorkingSets

MAX_PASSES = 100
FEWEST_NEWCOMERS = 64
# Regressors join a working set from this share of the penalty up, in case the others move.
MARGIN = 0.85
# Screening may err by this share of the penalty, so whatever comes that close is solved exactly.
SLACK = 0.003


class Design(Protocol):
    """What the solver needs to know of the regressors and of the targets."""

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

    def narrowed(self, needed: Ints) -> tuple[Self, Ints] | None:
        """Return a design of fewer regressors, these among them, and its regressors' indices.

        None if that would save nothing.
        """


@dataclass(frozen=True)
class RowFit:
    """The solution of some rows at one point of a penalty path."""

    coefs: csr_array
    violation: Floats  # of the optimality conditions, relative to the penalty level
    mean_square: Floats  # of the residuals

    def among(self, regressors: Ints, width: int) -> Self:
        """Return the fit with its columns at these places among `width`."""
        entries = self.coefs.data, regressors[self.coefs.indices], self.coefs.indptr
        return replace(self, coefs=csr_array(entries, shape=(self.coefs.shape[0], width)))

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
    start = csr_array((len(targets), len(penalty.weights))) if start is None else start
    mask = penalty.mask
    if mask and mask.allows and (narrow := design.narrowed(np.unique(mask.entries.indices))):
        design, kept = narrow
        path = _solve_path(design, targets, penalty.of_regressors(kept), tol, start[:, kept])
        return [fit.among(kept, start.shape[1]) for fit in path]
    return _solve_path(design, targets, penalty, tol, start)


def _solve_path(
    design: Design, targets: Ints, penalty: Penalty, tol: float, start: csr_array
) -> list[RowFit]:
    sets, path = WorkingSets(start, penalty), []
    # With no penalty to be relative to, violations are measured against a small one.
    small = 1e-4 * design.mean_squares(targets, csr_array(start.shape)) + np.finfo(float).tiny
    for levels, upcoming in zip(penalty.levels, [*penalty.levels[1:], np.inf], strict=True):
        units, floors = np.where(levels > 0, levels, small), MARGIN * np.minimum(levels, upcoming)
        violation, mean_square = _solve_point(
            design, targets, sets, penalty, levels, floors, tol * units
        )
        coefs = sets.coefficients(np.arange(len(targets)))
        path.append(RowFit(coefs, violation / units, mean_square))
    return path


def _solve_point(
    design: Design,
    targets: Ints,
    sets: WorkingSets,
    penalty: Penalty,
    levels: Floats,
    floors: Floats,
    tolerances: Floats,
) -> tuple[Floats, Floats]:
    """Return each row's violation and mean squared residual, leaving its solution in `sets`."""
    count, reach = len(targets), (design.spreads() / sets.weights).max()
    violation, mean_square, objective = np.zeros((3, count))
    rows, left_out = np.arange(count), np.full(count, np.inf)
    for _ in range(MAX_PASSES):
        violation[rows], mean_square[rows] = design.solve(
            targets[rows], sets, rows, levels[rows], tolerances[rows]
        )
        # The residual has moved by at most the root of twice the objective's fall. If that cannot
        # lift the best regressor left out to the penalty, the row needs no further screening.
        before = objective[rows]
        objective[rows] = mean_square[rows] / 2 + levels[rows] * sets.penalties(rows)
        moved = reach * np.sqrt(2 * np.abs(before - objective[rows]))
        sure = (left_out[rows] + moved < levels[rows]) & (mean_square[rows] > 0) & (sets.group == 1)
        if not (rows := rows[~sure]).size:
            break
        has_room = sets.required(rows) < penalty.most if penalty.most else True
        best, left_out[rows] = _screen(design, targets[rows], sets, rows, floors[rows], penalty)
        violation[rows] = np.maximum(violation[rows], best - levels[rows])
        if not (rows := rows[(best - levels[rows] > tolerances[rows]) & has_room]).size:
            break
    return violation, mean_square


def _screen(
    design: Design, targets: Ints, sets: WorkingSets, rows: Ints, floors: Floats, penalty: Penalty
) -> tuple[Floats, Floats]:
    """Renew the rows' working sets. Bound the scores outside the old sets, and outside the new."""
    coefs, mask = sets.coefficients(rows), penalty.mask and penalty.mask.of_rows(rows)
    # Doubling the set bounds the passes by the logarithm of the support's size.
    limits = np.maximum(FEWEST_NEWCOMERS, 2 * np.diff(coefs.indptr)) // sets.group + 1
    if penalty.most:
        limits = np.clip(penalty.most - sets.required(rows), 1, limits)
    newcomers, slack = Newcomers(sets, rows, floors, limits), SLACK * floors
    for first, slopes in design.slopes(targets, coefs, slack * sets.weights.min() / sets.group):
        if mask:
            mask.hide_barred(slopes, first)
        if sets.group > 1:
            slopes = np.linalg.norm(slopes.reshape(len(rows), sets.group, -1), axis=1)
        newcomers.consider(slopes, first)
    # Where room is short, even the idle members that are close must go.
    crowded = sets.size[rows] + newcomers.count > (penalty.most or np.inf)
    sets.renew(rows, np.where(crowded, np.inf, floors), *newcomers.arrivals())
    return newcomers.best_score() + slack, np.where(crowded, np.inf, newcomers.bar() + slack)
