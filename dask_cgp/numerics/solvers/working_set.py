"""The working-set algorithm, for many lasso problems that share one design.

Each row minimises half its mean squared residual plus a `Penalty`. For a block of rows, repeat:

1. Solve each row exactly on its working set, a few candidates among the regressors.
2. Screen: one product gives the negative gradient of all rows at all regressors. Those whose size
   exceeds their penalty violate the KKT conditions.
3. Let the worst violators into the set, and drop members that are zero and far from entering.

A row is done when it has no violator. Along a path, sets carry on from one penalty to the next.

References
----------
Tibshirani et al. (2012), Strong rules for discarding predictors in lasso-type problems.
Bertrand et al. (2022), Beyond L1: faster and better sparse models with skglm.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.jit import ZERO, kernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import Design, mean_square, next_square
from dask_cgp.numerics.shortlists import Shortlists
from dask_cgp.numerics.solvers.group_lasso import group_norm, solve_group_lasso
from dask_cgp.numerics.solvers.lasso import factorise, refresh_gradient, solve_mcp, substitute
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.sparse_rows import one_above_another, places_of

MAX_PASSES = 100
FEWEST_VIOLATORS = 64
# Screening may err by this share of the penalty, so whatever comes that close is solved exactly.
SLACK = 0.01


@dataclass(frozen=True)
class RowFit:
    """The solution of some rows at one point of a penalty path."""

    coefs: csr_array
    violation: Floats  # of the KKT conditions, relative to the row's lambda1
    mean_square: Floats  # of the residuals
    candidates: csr_array | None = None  # the working sets, if the penalty's screening keeps them

    def among(self, regressors: Ints, width: int) -> Self:
        """Return the fit with its columns at these places among `width`."""

        def placed(matrix: csr_array) -> csr_array:
            entries = matrix.data, regressors[matrix.indices], matrix.indptr
            return csr_array(entries, shape=(matrix.shape[0], width))

        candidates = None if self.candidates is None else placed(self.candidates)
        return replace(self, coefs=placed(self.coefs), candidates=candidates)

    @classmethod
    def stack(cls, blocks: Sequence[Self]) -> Self:
        candidates = [block.candidates for block in blocks if block.candidates is not None]
        return cls(
            one_above_another([block.coefs for block in blocks]),
            np.concatenate([block.violation for block in blocks]),
            np.concatenate([block.mean_square for block in blocks]),
            one_above_another(candidates) if candidates else None,
        )


class WorkingSets:
    """The candidates of each row of a block. The arrays have a value for each of the `members`."""

    def __init__(self, start: csr_array, penalty: Penalty) -> None:
        self.penalty = penalty
        self.members, self.coef = Members.and_values(start)
        self.neg_grad = np.zeros(start.nnz)  # the negative gradient at `coef`
        self.share = np.ones(start.nnz)  # of its regressor's penalty that a member bears
        if penalty.candidates is not None:
            rows, columns = places_of(penalty.candidates)
            is_open = penalty.allows(rows, columns)
            self.admit(rows[is_open], columns[is_open])
        if penalty.reductions is not None:
            self.admit(*(reduced := places_of(penalty.reductions)))
            self.share[self.members.places(*reduced)] -= penalty.reductions.data
        if penalty.group > 1:
            self.admit(self.members.rows, self.members.indices)

    def admit(self, rows: Ints, columns: Ints, kept: Flags | None = None) -> None:
        """Let these regressors in, each with its whole group, and keep only the flagged members."""
        if (group := self.penalty.group) > 1:
            sources = len(self.penalty.weights) // group
            columns = (columns % sources + sources * np.arange(group)[:, None]).ravel()
            rows = np.tile(rows, group)
        kept = np.ones(len(self.coef), bool) if kept is None else kept
        old = self.members.where(kept)
        self.members = old.with_more(rows, columns)
        places, state = self.members.places(old.rows, old.indices), np.zeros((3, len(self)))
        state[2] = 1.0
        state[:, places] = self.coef[kept], self.neg_grad[kept], self.share[kept]
        self.coef, self.neg_grad, self.share = state

    def __len__(self) -> int:
        return len(self.members.indices)

    def coefficients(self, rows: Ints) -> csr_array:
        """Return the non-zero coefficients of these rows."""
        coef = self.coef[self.members.entries_of(rows)]
        used = self.members.of_rows(rows).where(coef != 0)
        return used.matrix(len(self.penalty.weights), coef[coef != 0])

    def required(self, rows: Ints) -> Ints:
        """Count the members that cannot be dropped: those in use, or with a reduced penalty."""
        return self.members.where((self.coef != 0) | (self.share < 1)).sizes[rows]

    def shortlists(
        self,
        design: Design,
        targets: Ints,
        rows: Ints,
        floors: Floats,
        limits: Ints,
        slack: Floats,
    ) -> Shortlists:
        """Screen for the regressors outside these rows' sets that score highest above the floors.

        A score may be off by its row's `slack`.
        """
        penalty, listed, allows = self.penalty, self.members.of_rows(rows), False
        if penalty.mask is not None:
            masked, allows = Members.of(penalty.mask.entries).of_rows(rows), penalty.mask.allows
            if allows:
                listed = masked.where(~listed.has(masked.rows, masked.indices))
            else:
                listed = listed.with_more(masked.rows, masked.indices)
        lists, coefs = Shortlists.empty(floors, limits, listed, allows), self.coefficients(rows)
        slack = slack / ((design.rms() / penalty.weights).max() * penalty.group + 1e-300)
        if penalty.group == 1:
            design.screen(targets, coefs, penalty.weights, slack, lists)
            return lists
        ((_, tile),) = design.negative_gradients(targets, coefs, slack)
        norms = np.linalg.norm(tile.reshape(len(rows), penalty.group, -1), axis=1)
        lists.consider(np.arange(len(rows)), norms, 0, penalty.weights)
        return lists

    def solve(
        self, design: Design, targets: Ints, rows: Ints, lambdas: Floats, tolerances: Floats
    ) -> Floats:
        """Solve these rows on their sets.

        Return their violations, their mean squared residuals, and how far those residuals moved.
        """
        penalty, places, found = (
            self.penalty,
            self.members.entries_of(rows),
            np.empty((len(rows), 3)),
        )
        members, share = self.members.of_rows(rows), self.share[places]
        coef, neg_grad = self.coef[places], np.empty(len(places))
        prices = lambdas[members.rows] * share
        prices *= np.where(share > 0, penalty.weights[members.indices], 0.0)
        concave = penalty.inverse_gammas
        for own, entries, batch in members.batches():
            moments, ridge = design.row_moments(targets[own], batch), float(penalty.ridge)
            given = prices[entries], coef[entries], neg_grad[entries], ridge, tolerances[own]
            if penalty.group > 1:
                _solve_groups(moments, batch.indptr, penalty.group, *given, found[own])
            else:
                inverse_gammas = np.empty(0) if concave is None else concave[batch.indices]
                _solve_sets(moments, batch.indptr, inverse_gammas, *given, found[own])
        self.coef[places], self.neg_grad[places] = coef, neg_grad
        return found.T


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
    sets, path, small = WorkingSets(start, penalty), [], np.zeros(len(targets))
    if not (penalty.lambdas > 0).all():  # Violations are then measured against a small penalty.
        small = 1e-4 * design.mean_squares(targets, csr_array(start.shape)) + np.finfo(float).tiny
    for lambdas, upcoming in zip(penalty.lambdas, [*penalty.lambdas[1:], np.inf], strict=True):
        units = np.where(lambdas > 0, lambdas, small)
        floors = penalty.screening.margin * np.minimum(lambdas, upcoming)
        violation, errors = _solve_point(design, targets, sets, lambdas, floors, tol * units)
        coefs = sets.coefficients(np.arange(len(targets)))
        candidates = sets.members.matrix(start.shape[1]) if penalty.screening.is_kept else None
        path.append(RowFit(coefs, violation / units, errors, candidates))
    return path


def _solve_point(
    design: Design,
    targets: Ints,
    sets: WorkingSets,
    lambdas: Floats,
    floors: Floats,
    tolerances: Floats,
) -> tuple[Floats, Floats]:
    """Return each row's violation and mean squared residual, leaving its solution in `sets`."""
    penalty, count = sets.penalty, len(targets)
    reach = (design.rms() / penalty.weights).max()
    violation, errors = np.zeros((2, count))
    rows, left_out = np.arange(count), np.full(count, np.inf)
    for done in range(MAX_PASSES):
        violation[rows], errors[rows], moved = sets.solve(
            design, targets[rows], rows, lambdas[rows], tolerances[rows]
        )
        # If the residual's move cannot lift the best regressor left out to the penalty, the row
        # needs no further screening.
        is_settled = left_out[rows] + reach * moved < lambdas[rows]
        if done:
            is_settled |= moved < penalty.screening.least_move * np.sqrt(errors[rows])
        if not (rows := rows[~is_settled]).size or done == penalty.screening.times:
            break
        has_room = sets.required(rows) < penalty.most if penalty.most else True
        best, left_out[rows] = _renew(design, targets[rows], sets, rows, floors[rows])
        violation[rows] = np.maximum(violation[rows], best - lambdas[rows])
        if not (rows := rows[(best - lambdas[rows] > tolerances[rows]) & has_room]).size:
            break
    return violation, errors


def _renew(
    design: Design, targets: Ints, sets: WorkingSets, rows: Ints, floors: Floats
) -> tuple[Floats, Floats]:
    """Screen, and renew the rows' sets. Bound the scores outside the old sets and the new."""
    penalty, members, slack = sets.penalty, sets.members, SLACK * floors
    # Doubling the set bounds the passes by the log of the support's size.
    in_use = members.where(sets.coef != 0).sizes[rows]
    limits = np.maximum(FEWEST_VIOLATORS, 2 * in_use) // penalty.group + 1
    if penalty.most:
        limits = np.clip(penalty.most - sets.required(rows), 1, limits)
    lists = sets.shortlists(design, targets, rows, floors, limits, slack)
    # Where room is short, even the idle members that are close must go.
    is_crowded = members.sizes[rows] + lists.counts > (penalty.most or np.inf)
    bars = np.zeros(len(members.sizes))
    bars[rows] = np.where(is_crowded, np.inf, floors)
    is_close = np.abs(sets.neg_grad) / penalty.weights[members.indices] >= bars[members.rows]
    # Screening knows only the ordinary weights, so a member with a reduced penalty must stay.
    entering, kept = lists.members(), (sets.coef != 0) | (sets.share < 1) | is_close
    sets.admit(rows[entering.rows], entering.indices, kept)
    return lists.scores.max(axis=1) + slack, np.where(is_crowded, np.inf, lists.bars + slack)


def least_squares(
    design: Design, targets: Ints, coefs: csr_array, chosen: csr_array
) -> tuple[csr_array, Floats]:
    """Refit the `chosen` entries with no penalty, holding the rest. Return the mean squares too."""
    held, free = (tuple(part[own.data != 0] for part in places_of(own)) for own in (coefs, chosen))
    members = Members.at(np.append(held[0], free[0]), np.append(held[1], free[1]), len(targets))
    values, errors = np.zeros(len(members.indices)), np.empty(len(targets))
    values[members.places(*held)] = coefs.data[coefs.data != 0]
    is_free = np.zeros(len(values), bool)
    is_free[members.places(*free)] = True
    for rows, entries, batch in members.batches():
        moments = design.row_moments(targets[rows], batch)
        _refit(moments, batch.indptr, is_free[entries], values[entries], errors[rows])
    return members.matrix(coefs.shape[1], values), errors


@kernel
def _refit(moments: Floats, indptr: Ints, is_free: Flags, coefs: Floats, errors: Floats) -> None:
    for row in range(len(errors)):
        own, moments = next_square(moments, indptr, row)
        coef, size = coefs[indptr[row] : indptr[row + 1]], ZERO
        free, neg_grad, move = (
            np.empty(len(coef), np.int64),
            np.empty(len(coef)),
            np.empty(len(coef)),
        )
        refresh_gradient(own, own[len(coef)], coef, neg_grad)
        for a in range(len(coef)):
            if is_free[indptr[row] + a]:
                free[size], neg_grad[size] = a, neg_grad[a]
                size += 1
        factor = np.empty((size, size))
        factorise(own, free, factor, size)
        substitute(factor, neg_grad, move, size)
        for a in range(size):
            coef[free[a]] += move[a]
        errors[row] = mean_square(own, coef)


@kernel
def _solve_sets(
    moments: Floats,
    indptr: Ints,
    inverse_gammas: Floats,
    prices: Floats,
    coef: Floats,
    neg_grad: Floats,
    ridge: float,
    tolerances: Floats,
    found: Floats,
) -> None:
    """Solve each row in place, and fill in what `WorkingSets.solve` returns."""
    for row in range(len(found)):
        square, moments = next_square(moments, indptr, row)
        own, size = slice(indptr[row], indptr[row + 1]), len(square) - 1
        state = prices[own], inverse_gammas[own], coef[own], neg_grad[own]
        # The solver reads only as much of the square as there are coefficients.
        violation, explained, moved = solve_mcp(
            square, square[size], *state, ridge, tolerances[row]
        )
        found[row, 0], found[row, 2] = violation, moved
        found[row, 1] = max(square[size, size] - explained, 0.0)


@kernel
def _solve_groups(
    moments: Floats,
    indptr: Ints,
    group: int,
    prices: Floats,
    coef: Floats,
    neg_grad: Floats,
    ridge: float,
    tolerances: Floats,
    found: Floats,
) -> None:
    """Do `_solve_sets` for groups. A member's negative gradient comes back as its group's norm."""
    for row in range(len(found)):
        square, moments = next_square(moments, indptr, row)
        first, size = indptr[row], len(square) - 1
        # A set is sorted by lag and then by source, and the solver wants a source's lags together.
        order = np.arange(size) % group * (size // group) + np.arange(size) // group
        block, linear = np.empty((size, size)), np.empty(size)
        own_coef, own_neg_grad = np.empty(size), np.empty(size)
        for a, j in enumerate(order):
            for b, k in enumerate(order):
                block[a, b] = square[j, k]
            block[a, a] += ridge * prices[first + j]
            linear[a], own_coef[a] = square[size, j], coef[first + j]
        by_group = prices[first : first + size // group]
        found[row, 0] = solve_group_lasso(
            block, linear, by_group, own_coef, own_neg_grad, tolerances[row]
        )
        for a, j in enumerate(order):
            coef[first + j] = own_coef[a]
            neg_grad[first + j] = group_norm(own_neg_grad, a // group, group)
        found[row, 1], found[row, 2] = mean_square(square, coef[first : first + size]), np.inf
