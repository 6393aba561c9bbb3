"""The working-set algorithm, for many lasso problems that share one design.

Each row minimises half its mean squared residual plus a `Penalty`. For a block of rows, repeat:

1. Solve each row exactly on its working set, a few of the regressors.
2. Screen: one product gives the negative gradient of all rows at all regressors. Those whose size
   exceeds their penalty violate the KKT conditions.
3. Let the worst violators into the set, and drop members that are zero and far from entering.

A row is done when it has no violator. Along a path, sets carry on from one penalty to the next.

References
----------
Tibshirani et al. (2012), Strong rules for discarding predictors in lasso-type problems.
Bertrand et al. (2022), Beyond L1: faster and better sparse models with skglm.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.jit import inlined, kernel, subkernel
from dask_cgp.numerics.solvers.group_lasso import group_norm, solve_group_lasso
from dask_cgp.numerics.solvers.lasso import solve_mcp
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.sparse_rows import entries_at, one_above_another, places_of

MAX_PASSES = 100
FEWEST_VIOLATORS = 64
# Regressors join a working set from this share of the penalty up, in case the others move.
MARGIN = 0.85
# Screening may err by this share of the penalty, so whatever comes that close is solved exactly.
SLACK = 0.01
NO_INDEX = np.iinfo(np.int32).max
SetArrays: TypeAlias = tuple[Ints, Floats, Floats, Floats, Ints, Floats, Floats, float]


class Design(Protocol):
    """What the solver needs to know of the regressors and of the targets."""

    def rms(self) -> Floats:
        """Return each regressor's root mean square."""

    def moments(self, target: int, members: Ints) -> Floats:
        """Return the mean products of these regressors and, last, of the target."""

    def negative_gradients(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        """Yield the negative gradient in tiles of regressors, each with its first index.

        A row's values may be off by its `slack` times the regressor's root mean square.
        """

    def solve(
        self, targets: Ints, sets: WorkingSets, rows: Ints, lambdas: Floats, tolerances: Floats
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
    violation: Floats  # of the KKT conditions, relative to the row's lambda1
    mean_square: Floats  # of the residuals

    def among(self, regressors: Ints, width: int) -> Self:
        """Return the fit with its columns at these places among `width`."""
        entries = self.coefs.data, regressors[self.coefs.indices], self.coefs.indptr
        return replace(self, coefs=csr_array(entries, shape=(self.coefs.shape[0], width)))

    @classmethod
    def stack(cls, blocks: Sequence[Self]) -> Self:
        return cls(
            one_above_another([block.coefs for block in blocks]),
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
    for lambdas, upcoming in zip(penalty.lambdas, [*penalty.lambdas[1:], np.inf], strict=True):
        units, floors = (
            np.where(lambdas > 0, lambdas, small),
            MARGIN * np.minimum(lambdas, upcoming),
        )
        violation, mean_square = _solve_point(
            design, targets, sets, penalty, lambdas, floors, tol * units
        )
        coefs = sets.coefficients(np.arange(len(targets)))
        path.append(RowFit(coefs, violation / units, mean_square))
    return path


def _solve_point(
    design: Design,
    targets: Ints,
    sets: WorkingSets,
    penalty: Penalty,
    lambdas: Floats,
    floors: Floats,
    tolerances: Floats,
) -> tuple[Floats, Floats]:
    """Return each row's violation and mean squared residual, leaving its solution in `sets`."""
    count, reach = len(targets), (design.rms() / sets.weights).max()
    violation, mean_square = np.zeros((2, count))
    rows, left_out = np.arange(count), np.full(count, np.inf)
    for done in range(MAX_PASSES):
        violation[rows], mean_square[rows] = design.solve(
            targets[rows], sets, rows, lambdas[rows], tolerances[rows]
        )
        # If the residual's move cannot lift the best regressor left out to the penalty, the row
        # needs no further screening.
        sure = left_out[rows] + reach * sets.moved[rows] < lambdas[rows]
        if not (rows := rows[~sure]).size or (done and not penalty.confirmed):
            break
        has_room = sets.required(rows) < penalty.most if penalty.most else True
        best, left_out[rows] = screen(design, targets[rows], sets, rows, floors[rows], penalty)
        violation[rows] = np.maximum(violation[rows], best - lambdas[rows])
        if not (rows := rows[(best - lambdas[rows] > tolerances[rows]) & has_room]).size:
            break
    return violation, mean_square


def screen(
    design: Design,
    targets: Ints,
    sets: WorkingSets,
    rows: Ints,
    floors: Floats,
    penalty: Penalty,
    limits: Ints | None = None,
    slack_share: float = SLACK,
) -> tuple[Floats, Floats]:
    """Renew the rows' working sets. Bound the scores outside the old sets, and outside the new."""
    coefs, mask = sets.coefficients(rows), penalty.mask and penalty.mask.of_rows(rows)
    if limits is None:  # Doubling the set bounds the passes by the log of the support's size.
        limits = np.maximum(FEWEST_VIOLATORS, 2 * np.diff(coefs.indptr)) // sets.group + 1
    if penalty.most:
        limits = np.clip(penalty.most - sets.required(rows), 1, limits)
    violators, slack = Violators(sets, rows, floors, limits), slack_share * floors
    reach = (design.rms() / sets.weights).max() * sets.group + 1e-300
    for first, neg_grads in design.negative_gradients(targets, coefs, slack / reach):
        if mask:
            mask.hide_barred(neg_grads, first)
        if sets.group > 1:
            neg_grads = np.linalg.norm(neg_grads.reshape(len(rows), sets.group, -1), axis=1)
        violators.consider(neg_grads, first)
    # Where room is short, even the idle members that are close must go.
    crowded = sets.size[rows] + violators.count > (penalty.most or np.inf)
    sets.renew(rows, np.where(crowded, np.inf, floors), *violators.entering())
    return violators.best_score() + slack, np.where(crowded, np.inf, violators.threshold() + slack)


class WorkingSets:
    """For each row of a block, sorted regressor indices and their state, padded to one width.

    `weight` multiplies the row's lambda1. `neg_grad` is the negative gradient at `coef`. `moved`
    is the root mean square of what a row's last solve changed in its residual.
    """

    def __init__(self, start: csr_array, penalty: Penalty) -> None:
        self.weights, self.ridge, self.group = penalty.weights, penalty.ridge, penalty.group
        self.inverse_gammas, self.moved = penalty.inverse_gammas, np.full(start.shape[0], np.inf)
        members = abs(start) if penalty.reductions is None else abs(start) + penalty.reductions
        if self.group > 1:
            sources = sparse.eye_array(len(self.weights) // self.group)
            members = csr_array(members @ sparse.kron(np.ones((self.group,) * 2), sources))
        members.sort_indices()
        self.size = np.diff(members.indptr).astype(np.int64)
        shape = (len(self.size), self.size.max(initial=0))
        self.index = np.zeros(shape, np.int32)
        self.coef, self.weight, self.neg_grad = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        rows, columns = places_of(members)
        slots = rows, np.arange(members.nnz) - members.indptr[rows]
        self.index[slots], self.coef[slots] = columns, entries_at(start, rows, columns)
        self.weight[slots] = replace(penalty, lambdas=np.ones((1, shape[0]))).entry_weights(members)

    def arrays(self) -> SetArrays:
        """Return the state in the form that kernels take."""
        gammas = np.empty(0) if self.inverse_gammas is None else self.inverse_gammas
        members = self.index, self.coef, self.weight, self.neg_grad
        return *members, self.size, self.moved, gammas, self.ridge

    def coefficients(self, rows: Ints) -> csr_array:
        """Return the non-zero coefficients of these rows."""
        coef = self.coef[rows]
        used = (coef != 0) & (np.arange(coef.shape[1]) < self.size[rows, None])
        indptr = np.append(0, used.sum(axis=1).cumsum()).astype(np.int32)
        entries = coef[used], self.index[rows][used], indptr
        return csr_array(entries, shape=(len(rows), len(self.weights)))

    def required(self, rows: Ints) -> Ints:
        """Count the members that cannot be dropped: those in use, or with a reduced weight."""
        inside = np.arange(self.coef.shape[1]) < self.size[rows, None]
        reduced = self.weight[rows] < self.weights[self.index[rows]]
        return np.count_nonzero(inside & (reduced | (self.coef[rows] != 0)), axis=1)

    def admit(self, rows: Ints, wanted: csr_array) -> None:
        """Let each row's `wanted` regressors in, unless they are members already."""
        entering = np.full((len(rows), np.diff(wanted.indptr).max()), NO_INDEX, np.int32)
        for place, row in enumerate(rows):
            own = wanted.indices[slice(*wanted.indptr[place : place + 2])]
            own = np.setdiff1d(own, self.index[row, : self.size[row]])
            entering[place, : len(own)] = own
        self.neg_grad[rows] = np.inf
        self.renew(rows, np.zeros(len(rows)), entering, (entering != NO_INDEX).sum(axis=1))

    def renew(self, rows: Ints, floors: Floats, entering: Ints, count: Ints) -> None:
        """Let each row's sorted violators in, and drop idle members that score below its floor."""
        growth = (self.size[rows] + count).max() - self.index.shape[1]
        if growth > 0:
            room = len(self.size), growth + 16
            self.index, self.coef, self.weight, self.neg_grad = (
                np.hstack([part, np.zeros(room, part.dtype)])
                for part in (self.index, self.coef, self.weight, self.neg_grad)
            )
        _drop_idle(
            self.index, self.coef, self.weight, self.neg_grad, self.size, rows, floors, self.weights
        )
        _merge(
            self.index,
            self.coef,
            self.weight,
            self.size,
            rows,
            entering,
            count,
            self.weights,
        )


@kernel
def _drop_idle(
    index: Ints,
    coef: Floats,
    weight: Floats,
    neg_grad: Floats,
    size: Ints,
    rows: Ints,
    floors: Floats,
    weights: Floats,
) -> None:
    for place, row in enumerate(rows):
        kept = 0
        for slot in range(size[row]):
            # Screening knows only the ordinary weights, so a reduced member must stay.
            reduced = weight[row, slot] < weights[index[row, slot]]
            close = abs(neg_grad[row, slot]) >= floors[place] * weight[row, slot]
            if coef[row, slot] != 0.0 or reduced or close:
                index[row, kept], coef[row, kept] = index[row, slot], coef[row, slot]
                weight[row, kept] = weight[row, slot]
                kept += 1
        size[row] = kept


@kernel
def _merge(
    index: Ints,
    coef: Floats,
    weight: Floats,
    size: Ints,
    rows: Ints,
    entering: Ints,
    count: Ints,
    weights: Floats,
) -> None:
    """Merge sorted violators into the sorted sets, from the back so that nothing is overwritten."""
    for place, row in enumerate(rows):
        old, new = size[row] - 1, count[place] - 1
        size[row] += count[place]
        while new >= 0:
            slot = old + new + 1
            if old >= 0 and index[row, old] > entering[place, new]:
                index[row, slot], coef[row, slot] = index[row, old], coef[row, old]
                weight[row, slot] = weight[row, old]
                old -= 1
            else:
                index[row, slot], coef[row, slot] = entering[place, new], 0.0
                weight[row, slot] = weights[entering[place, new]]
                new -= 1


class Violators:
    """For some rows, the worst KKT violators outside the working set.

    A regressor's score is the size of its negative gradient over its penalty weight: the lambda1
    below which it would enter.
    """

    def __init__(self, sets: WorkingSets, rows: Ints, floors: Floats, limits: Ints) -> None:
        self._sets, self._rows, self._floors = sets, rows, floors
        self._limits = limits.astype(np.int64)
        limit = limits.max()
        self._index = np.full((len(rows), limit), NO_INDEX, np.int32)
        self._score = np.zeros((len(rows), limit))
        self.count = np.zeros(len(rows), np.int64)

    def consider(self, neg_grads: Floats, first: int) -> None:
        """Take in, and overwrite, the negative gradients of the regressors from `first` on."""
        sets = self._sets
        _hide_members(neg_grads, first, sets.index, sets.size, self._rows)
        inverse_weights = 1.0 / sets.weights[first : first + neg_grads.shape[1]]
        _keep_best(
            neg_grads,
            first,
            inverse_weights,
            self._floors,
            self._limits,
            self._index,
            self._score,
            self.count,
        )

    def best_score(self) -> Floats:
        return self._score.max(axis=1)

    def threshold(self) -> Floats:
        """Return the score that a regressor had to beat."""
        return np.where(self.count == self._limits, self._score[:, 0], self._floors)

    def entering(self) -> tuple[Ints, Ints]:
        """Return each row's sorted violators, with every lag of a group, and how many they are."""
        group, index = self._sets.group, self._index
        if group > 1:
            starts = np.arange(group)[:, None] * (len(self._sets.weights) // group)
            index = (
                (index[:, None] + starts)
                .reshape(len(index), -1)
                .clip(max=NO_INDEX)
                .astype(np.int32)
            )
        return np.sort(index, axis=1), group * self.count


@kernel
def _hide_members(neg_grads: Floats, first: int, index: Ints, size: Ints, rows: Ints) -> None:
    for place, row in enumerate(rows):
        for slot in range(size[row]):
            if 0 <= index[row, slot] - first < neg_grads.shape[1]:
                neg_grads[place, index[row, slot] - first] = 0.0


@kernel
def _keep_best(
    neg_grads: Floats,
    first: int,
    inverse_weights: Floats,
    floors: Floats,
    limits: Ints,
    index: Ints,
    score: Floats,
    count: Ints,
) -> None:
    """Keep each row's highest scores above its floor. A full row is a min-heap."""
    places = np.empty(neg_grads.shape[1], np.int64)
    for row, limit in enumerate(limits):
        heap, names, tile = score[row, :limit], index[row], neg_grads[row]
        bar = heap[0] if count[row] == limit else floors[row]
        for j in _places_above(tile, inverse_weights, bar, places):
            value = abs(tile[j]) * inverse_weights[j]
            if value <= bar:
                continue
            if count[row] < limit:
                heap[count[row]], names[count[row]] = value, first + j
                count[row] += 1
                if count[row] < limit:
                    continue
                for parent in range(limit // 2, -1, -1):
                    _sift_down(heap, names, parent)
            else:
                heap[0], names[0] = value, first + j
                _sift_down(heap, names, np.int64(0))
            bar = heap[0]


@subkernel
def _places_above(neg_grads: Floats, inverse_weights: Floats, bar: float, places: Ints) -> Ints:
    """Nearly all scores are far too low, and a stretch of them is ruled out in vector registers."""
    found = 0
    for start in range(0, neg_grads.size, 32):
        stretch, factors = neg_grads[start : start + 32], inverse_weights[start : start + 32]
        above = 0
        for j in range(stretch.size):
            above += abs(stretch[j]) * factors[j] > bar
        if above:
            for j in range(stretch.size):
                places[found] = start + j
                found += abs(stretch[j]) * factors[j] > bar
    return places[:found]


@subkernel
def _sift_down(heap: Floats, names: Ints, parent: int | np.int64) -> None:
    while 2 * parent + 1 < heap.size:
        child = 2 * parent + 1
        if child + 1 < heap.size and heap[child + 1] < heap[child]:
            child += 1
        if heap[parent] <= heap[child]:
            return
        heap[parent], heap[child] = heap[child], heap[parent]
        names[parent], names[child] = names[child], names[parent]
        parent = child


def least_squares(
    design: Design, targets: Ints, coefs: csr_array, chosen: csr_array
) -> tuple[csr_array, Floats]:
    """Refit the `chosen` entries with no penalty, holding the rest. Return the mean squares too."""
    both, mean_squares = abs(coefs) + abs(chosen), np.empty(len(targets))
    both.sort_indices()
    places = places_of(both)
    both.data, refitted = entries_at(coefs, *places), entries_at(chosen, *places) != 0
    for row, target in enumerate(targets):
        own = slice(*both.indptr[row : row + 2])
        moments = design.moments(target, both.indices[own])
        mean_squares[row] = _refit(moments, both.data[own], refitted[own])
    return both, mean_squares


def _refit(moments: Floats, coef: Floats, free: Flags) -> float:
    """Refit the `free` coefficients in place, and return the mean squared residual."""
    gram, linear = moments[:-1, :-1], moments[-1, :-1]
    if free.any():
        block, move = gram[free].compress(free, axis=1), np.zeros(np.count_nonzero(free))
        slope, flat = (linear - gram @ coef)[free], np.zeros(len(move))
        solve_mcp(block, slope, flat, flat, move, np.empty(len(move)), 0.0, np.inf)
        coef[free] += move
    return max(moments[-1, -1] - coef @ (2 * linear - gram @ coef), 0.0)


def solve_by_moments(
    design: Design,
    targets: Ints,
    sets: WorkingSets,
    rows: Ints,
    lambdas: Floats,
    tolerances: Floats,
) -> tuple[Floats, Floats]:
    """Do `Design.solve` for a design that has to build each set's moments."""
    violation, mean_square = np.empty((2, len(rows)))
    for place, row in enumerate(rows):
        moments = design.moments(targets[place], sets.index[row, : sets.size[row]])
        block, linear = moments[:-1, :-1].copy(), moments[-1, :-1].copy()
        violation[place], explained = solve_set(
            block, linear, sets, row, lambdas[place], tolerances[place]
        )
        mean_square[place] = max(moments[-1, -1] - explained, 0.0)
    return violation, mean_square


def solve_set(
    block: Floats, linear: Floats, sets: WorkingSets, row: int, lambda1: float, tolerance: float
) -> tuple[float, float]:
    """Solve one row in place. Return its violation, and the mean square that it explains."""
    size = len(linear)
    coef, neg_grad = sets.coef[row, :size], sets.neg_grad[row, :size]
    state, members = (coef, lambda1 * sets.weight[row, :size], neg_grad), sets.index[row, :size]
    if sets.group == 1:
        gammas = linear[:0] if sets.inverse_gammas is None else sets.inverse_gammas[members]
        violation, explained, sets.moved[row] = solve_mcp(
            block, linear, state[1], gammas, coef, neg_grad, sets.ridge, tolerance
        )
        return violation, explained
    # A set is sorted by lag and then by source, and the kernel wants each source's lags together.
    order = np.arange(size).reshape(sets.group, -1).T.ravel()
    together = np.empty_like(block)
    take_block(block, order, together)
    return _solve_groups(together, linear, order, *state, sets.group, sets.ridge, tolerance)


@kernel
def take_block(gram: Floats, members: Ints, block: Floats) -> None:
    """Copy the members' block. Reads miss the cache, so take half, from four rows at once."""
    size = len(members)
    for top in range(0, size, 4):
        a, b, c, d = top, min(top + 1, size - 1), min(top + 2, size - 1), min(top + 3, size - 1)
        p, q, r, s = gram[members[a]], gram[members[b]], gram[members[c]], gram[members[d]]
        for k in range(d + 1):
            j = np.uint32(members[k])
            block[a, k], block[b, k], block[c, k], block[d, k] = p[j], q[j], r[j], s[j]
        for k in range(top):
            block[k, a], block[k, b] = block[a, k], block[b, k]
            block[k, c], block[k, d] = block[c, k], block[d, k]


@kernel
def solve_sets(
    gram: Floats,
    cross: Floats,
    targets: Ints,
    state: SetArrays,
    rows: Ints,
    lambdas: Floats,
    tolerances: Floats,
) -> tuple[Floats, Floats]:
    """Do `solve_set` for many rows without groups, with no return to Python between them."""
    index, sizes = state[0], state[4]
    violation, explained = np.empty(len(rows)), np.empty(len(rows))
    room = np.empty(index.shape[1] ** 2)
    for place, row in enumerate(rows):
        size = sizes[row]
        block, linear = room[: size * size].reshape(size, size), np.empty(size)
        take_block(gram, index[row, :size], block)
        for a in range(size):
            linear[a] = cross[targets[place], index[row, a]]
        violation[place], explained[place] = solve_ungrouped(
            block, linear, state, row, lambdas[place], tolerances[place]
        )
    return violation, explained


@inlined
def solve_ungrouped(
    block: Floats, linear: Floats, state: SetArrays, row: int, lambda1: float, tolerance: float
) -> tuple[float, float]:
    """Do `solve_set` within a kernel."""
    index, coefs, weights, neg_grads, _, moved, inverse_gammas, ridge = state
    size = len(linear)
    penalty, gammas = np.empty(size), np.empty(size if len(inverse_gammas) else 0)
    for a in range(size):
        penalty[a] = lambda1 * weights[row, a]
    for a in range(len(gammas)):
        gammas[a] = inverse_gammas[index[row, a]]
    violation, explained, moved[row] = solve_mcp(
        block, linear, penalty, gammas, coefs[row, :size], neg_grads[row, :size], ridge, tolerance
    )
    return violation, explained


@kernel
def _solve_groups(
    block: Floats,
    linear: Floats,
    order: Ints,
    coef: Floats,
    penalty: Floats,
    neg_grad: Floats,
    width: int,
    ridge: float,
    tolerance: float,
) -> tuple[float, float]:
    """`block` is in `order`. Each member's negative gradient comes back as its group's norm."""
    own_linear, own_coef, own_neg_grad = linear[order], coef[order], np.empty(len(order))
    for a, j in enumerate(order):
        block[a, a] += ridge * penalty[j]
    group_weights = penalty[: len(order) // width]
    violation = solve_group_lasso(
        block, own_linear, group_weights, own_coef, own_neg_grad, tolerance
    )
    explained = 0.0
    for a, j in enumerate(order):
        coef[j], neg_grad[j] = own_coef[a], group_norm(own_neg_grad, a // width, width)
        explained += coef[j] * (linear[j] + own_neg_grad[a] + ridge * penalty[j] * coef[j])
    return violation, explained
