"""One small dense lasso problem, given by its moments.

    minimise   w' G w / 2  -  b' w  +  sum_j p_j |w_j|

Throughout, `neg_grad` is `b - G w`, the negative gradient of the smooth part. The KKT conditions
are `neg_grad_j = p_j sign(w_j)` where w_j is not zero, and `|neg_grad_j| <= p_j` where it is.
Coordinate descent follows Friedman, Hastie and Tibshirani (2010), with covariance updates. Under
the minimax concave penalty (MCP), p_j gives way to `max(p_j - |w_j| / gamma_j, 0)`.
"""

import numpy as np

from dask_cgp.numerics.arrays import TINY, Floats, Ints
from dask_cgp.numerics.jit import NONE, ZERO, inlined, kernel, subkernel

MAX_ROUNDS, MAX_TANGENTS, REFINEMENTS = 500, 2000, 4
# Keeps the Cholesky factor real when regressors are duplicated or outnumber the steps.
JITTER = 1e-13


def solve_lasso(
    gram: Floats, linear: Floats, penalty: Floats, coef: Floats, neg_grad: Floats, tolerance: float
) -> float:
    """Improve `coef` in place, fill `neg_grad`, and return the largest KKT violation."""
    return solve_mcp(gram, linear, penalty, np.empty(0), coef, neg_grad, 0.0, tolerance)[0]


@kernel
def solve_mcp(
    gram: Floats,
    linear: Floats,
    penalty: Floats,
    inverse_gammas: Floats,
    coef: Floats,
    neg_grad: Floats,
    ridge: float,
    tolerance: float,
) -> tuple[float, float, float]:
    """Do `solve_lasso` for MCP, by a lasso at its tangent until that no longer moves.

    With no `inverse_gammas` it is a lasso. `ridge` times the penalty is added to the diagonal of
    `gram`. Return the violation, the mean square explained, and how far the residual moved.
    """
    size, free, last = coef.size, ZERO, coef.size
    order, room = np.empty(size, np.int64), np.empty((5, size))
    old, old_neg_grad, move, tangent = room[0], room[1], room[2], room[3]
    for j in range(size):
        gram[j, j] += ridge * penalty[j]
        old[j], tangent[j] = coef[j], penalty[j]
        if penalty[j] == 0.0:
            order[free], free = j, free + 1
        else:
            order[last - 1], last = j, last - 1
    refresh_gradient(gram, linear, old, old_neg_grad)
    if not len(inverse_gammas):
        _descend(gram, linear, penalty, coef, neg_grad, tolerance)
    else:
        # The unpenalised regressors, which may be many and collinear, are first regressed out.
        factor, rest, own = np.empty((size, size)), order[free:], room[4, free:]
        factorise(gram, order, factor, free)
        partial = np.empty((len(rest), len(rest)))
        for a in range(len(rest)):
            own[a] = coef[rest[a]]
            for b in range(a, len(rest)):
                partial[a, b] = partial[b, a] = factor[free + a, free + b]
        for _ in range(REFINEMENTS):
            for a in range(len(rest)):
                coef[rest[a]] = 0.0
            refresh_gradient(gram, linear, coef, neg_grad)
            for a in range(size):
                move[a] = neg_grad[order[a]]
            _forward(factor, move, free, size)
            for done in range(MAX_TANGENTS):
                for a in range(len(rest)):
                    tangent[a] = max(penalty[rest[a]] - inverse_gammas[rest[a]] * abs(own[a]), 0.0)
                if done and _violation(tangent, own, neg_grad) <= tolerance / 2:
                    break
                _descend(partial, move[free:], tangent, own, neg_grad, tolerance / 4)
            for a in range(len(rest)):
                move[free + a] = own[a]
            _backward(factor, move, free, size)
            for a in range(size):
                j = order[a]
                coef[j] += move[a]
                tangent[j] = max(penalty[j] - inverse_gammas[j] * abs(coef[j]), 0.0)
            refresh_gradient(gram, linear, coef, neg_grad)
            if _violation(tangent, coef, neg_grad) <= tolerance:
                break
    explained = moved = 0.0
    for j in range(size):
        explained += coef[j] * (linear[j] + neg_grad[j] + ridge * penalty[j] * coef[j])
        moved += (coef[j] - old[j]) * (old_neg_grad[j] - neg_grad[j])
    return _violation(tangent, coef, neg_grad), explained, np.sqrt(abs(moved))


@subkernel
def _descend(
    gram: Floats, linear: Floats, penalty: Floats, coef: Floats, neg_grad: Floats, tolerance: float
) -> None:
    """Solve a lasso in place.

    Coordinate descent finds the support quickly but crawls on collinear regressors. Once it has
    cost about as much as a factorisation would, a Newton step on the support takes over.
    """
    for done in range(MAX_ROUNDS + 1):
        refresh_gradient(gram, linear, coef, neg_grad)
        if done == MAX_ROUNDS or _violation(penalty, coef, neg_grad) <= tolerance:
            break
        for _ in range(8 + coef.size // 16):
            _sweep(gram, penalty, coef, neg_grad)
            if _violation(penalty, coef, neg_grad) <= tolerance:
                break
        else:
            _newton_step(gram, penalty, coef, neg_grad)


@subkernel
def refresh_gradient(gram: Floats, linear: Floats, coef: Floats, neg_grad: Floats) -> None:
    for j in range(coef.size):
        neg_grad[j] = linear[j]
    for j in range(coef.size):
        value = coef[j]
        if value != 0.0:
            for k in range(coef.size):
                neg_grad[k] -= value * gram[j, k]


@subkernel
def _violation(penalty: Floats, coef: Floats, neg_grad: Floats) -> float:
    worst = 0.0
    for j in range(coef.size):
        if coef[j] == 0.0:
            worst = max(worst, abs(neg_grad[j]) - penalty[j])
        else:
            worst = max(worst, abs(neg_grad[j] - np.copysign(penalty[j], coef[j])))
    return worst


@subkernel
def _sweep(gram: Floats, penalty: Floats, coef: Floats, neg_grad: Floats) -> None:
    for j in range(coef.size):
        if gram[j, j] <= 0.0:
            continue
        partial_fit = neg_grad[j] + gram[j, j] * coef[j]
        new = np.copysign(max(abs(partial_fit) - penalty[j], 0.0), partial_fit) / gram[j, j]
        change = new - coef[j]
        if change != 0.0:
            coef[j] = new
            for k in range(coef.size):
                neg_grad[k] -= change * gram[j, k]


@inlined
def _newton_step(gram: Floats, penalty: Floats, coef: Floats, neg_grad: Floats) -> None:
    """Minimise over the support with signs held, dropping each coefficient that reaches zero."""
    support = np.empty(coef.size, np.int64)
    residual = np.empty(coef.size)
    size = ZERO
    for j in range(coef.size):
        if coef[j] != 0.0:
            support[size] = j
            residual[size] = neg_grad[j] - np.copysign(penalty[j], coef[j])
            size += 1
    factor = np.empty((size, size))
    factorise(gram, support, factor, size)
    direction = np.empty(size)
    while size > 0:
        substitute(factor, residual, direction, size)
        length, blocking = 1.0, NONE
        for a in range(size):
            j = support[a]
            if penalty[j] > 0.0 and coef[j] * (coef[j] + length * direction[a]) < 0.0:
                length, blocking = -coef[j] / direction[a], a
        for a in range(size):
            coef[support[a]] += length * direction[a]
            residual[a] *= 1.0 - length
        if blocking < 0:
            return
        coef[support[blocking]] = 0.0
        _remove_from_factor(factor, blocking, size)
        size -= 1
        for a in range(blocking, size):
            support[a] = support[a + 1]
            residual[a] = residual[a + 1]


@subkernel
def factorise(gram: Floats, support: Ints, factor: Floats, pivots: int) -> None:
    """Fill `factor` with the upper Cholesky factor of the support's block of `gram`.

    Rows past the `pivots` are left as the upper triangle of the Schur complement.
    """
    size = len(factor)
    for a in range(size):
        row, above = factor[a, a:], min(a, pivots)
        for b in range(size - a):
            row[b] = gram[support[a], support[a + b]]
        floor = JITTER * row[0] + TINY
        # Four rows at a time: the loop is bound by the loads and stores of `row`.
        for k in range(0, above - 3, 4):
            p, q, r, s = factor[k, a:], factor[k + 1, a:], factor[k + 2, a:], factor[k + 3, a:]
            p0, q0, r0, s0 = p[0], q[0], r[0], s[0]
            for b in range(size - a):
                row[b] -= p0 * p[b] + q0 * q[b] + r0 * r[b] + s0 * s[b]
        for k in range(above - above % 4, above):
            p = factor[k, a:]
            p0 = p[0]
            for b in range(size - a):
                row[b] -= p0 * p[b]
        row[0] = max(row[0], 0.0) + floor
        if a < pivots:
            scale = 1.0 / np.sqrt(row[0])
            for b in range(size - a):
                row[b] *= scale


@inlined
def substitute(factor: Floats, right: Floats, solution: Floats, size: int) -> None:
    """Solve `factor' factor solution = right` on the leading `size` entries."""
    for a in range(size):
        solution[a] = right[a]
    _forward(factor, solution, size, size)
    _backward(factor, solution, size, size)


@subkernel
def _forward(factor: Floats, values: Floats, pivots: int, size: int) -> None:
    for a in range(pivots):
        value = values[a] = values[a] / factor[a, a]
        row, rest = factor[a, a + 1 : size], values[a + 1 : size]
        for b in range(row.size):
            rest[b] -= value * row[b]


@subkernel
def _backward(factor: Floats, values: Floats, pivots: int, size: int) -> None:
    for a in range(pivots - 1, -1, -1):
        row, rest = factor[a, a + 1 : size], values[a + 1 : size]
        total = 0.0
        for b in range(row.size):
            total += row[b] * rest[b]
        values[a] = (values[a] - total) / factor[a, a]


@subkernel
def _remove_from_factor(factor: Floats, position: int, size: int) -> None:
    """Delete one variable from a Cholesky factor by Givens rotations, in O(size^2)."""
    spill = np.empty(size)
    for b in range(size):
        spill[b] = factor[position, b]
    for a in range(position):
        row = factor[a, position:size]
        for b in range(row.size - 1):
            row[b] = row[b + 1]
    for a in range(position + 1, size):
        old, new, rest = factor[a, a:size], factor[a - 1, a - 1 : size - 1], spill[a:]
        radius = np.hypot(old[0], rest[0])
        cosine, sine = old[0] / radius, rest[0] / radius
        for b in range(old.size):
            new[b] = cosine * old[b] + sine * rest[b]
            rest[b] = cosine * rest[b] - sine * old[b]
