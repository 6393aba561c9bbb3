"""Solve rows on their working sets, given the moments of a set of regressors."""

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.group_lasso import group_norm, solve_group_lasso
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.lasso import solve_lasso
from dask_cgp.numerics.working_sets import WorkingSets


def solve_set(
    block: Floats, linear: Floats, sets: WorkingSets, row: int, level: float, tolerance: float
) -> tuple[float, float]:
    """Solve one row in place. Return its violation, and the mean square that it explains."""
    size = len(linear)
    state = sets.coef[row, :size], level * sets.weight[row, :size], sets.slope[row, :size]
    if sets.group == 1:
        return _solve(block, linear, *state, sets.ridge, tolerance)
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
    state: tuple[Ints, Floats, Floats, Floats, Ints, float],
    rows: Ints,
    levels: Floats,
    tolerances: Floats,
) -> tuple[Floats, Floats]:
    """Do `solve_set` for many ungrouped rows, with no return to Python between them."""
    index, coefs, weights, slopes, sizes, ridge = state
    violation, explained = np.zeros(len(rows)), np.zeros(len(rows))
    room = np.empty(index.shape[1] ** 2)
    for place, row in enumerate(rows):
        size = sizes[row]
        members, coef, slope = index[row, :size], coefs[row, :size], slopes[row, :size]
        block = room[: size * size].reshape(size, size)
        take_block(gram, members, block)
        linear, penalty = np.empty(size), np.empty(size)
        for a in range(size):
            linear[a] = cross[targets[place], members[a]]
            penalty[a] = levels[place] * weights[row, a]
        violation[place], explained[place] = _solve(
            block, linear, coef, penalty, slope, ridge, tolerances[place]
        )
    return violation, explained


@kernel
def _solve(
    block: Floats,
    linear: Floats,
    coef: Floats,
    penalty: Floats,
    slope: Floats,
    ridge: float,
    tolerance: float,
) -> tuple[float, float]:
    for a in range(len(linear)):
        block[a, a] += ridge * penalty[a]
    violation = solve_lasso(block, linear, penalty, coef, slope, tolerance)
    explained = 0.0
    for a in range(len(linear)):
        explained += coef[a] * (linear[a] + slope[a] + ridge * penalty[a] * coef[a])
    return violation, explained


@kernel
def _solve_groups(
    block: Floats,
    linear: Floats,
    order: Ints,
    coef: Floats,
    penalty: Floats,
    slope: Floats,
    width: int,
    ridge: float,
    tolerance: float,
) -> tuple[float, float]:
    """`block` is in `order`. Each member's slope comes back as its group's norm."""
    own_linear, own_coef, own_slope = linear[order], coef[order], np.empty(len(order))
    for a, j in enumerate(order):
        block[a, a] += ridge * penalty[j]
    prices = penalty[: len(order) // width]
    violation = solve_group_lasso(block, own_linear, prices, own_coef, own_slope, tolerance)
    explained = 0.0
    for a, j in enumerate(order):
        coef[j], slope[j] = own_coef[a], group_norm(own_slope, a // width, width)
        explained += coef[j] * (linear[j] + own_slope[a] + ridge * penalty[j] * coef[j])
    return violation, explained
