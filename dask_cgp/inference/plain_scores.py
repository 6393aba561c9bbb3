"""Scores of all pairs from plain, short regressions, which help to rank them.

Testing and ranking are different jobs. The long own lags and the factors that keep a test honest
also take up much of a true edge where series are smooth, few or nonlinear. So a pair is ranked by
the root mean square of its test and of three views: a sparse regression on lag 1, and the Wald
tests of a least-squares VAR at order 2 and at each row's best order. Ablation: "plain views".
"""

import numpy as np
from scipy import linalg, special
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem, columns_of
from dask_cgp.engine.tasks import LazyArray
from dask_cgp.estimators.interface import gcv_errors
from dask_cgp.inference.pair_scores import first_lag_scores
from dask_cgp.numerics.arrays import ROUNDING, TINY, TINY_ROOT, Floats, Ints
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.significance import NORMAL_MAD
from dask_cgp.numerics.term_columns import Columns

# Time: a least-squares VAR has at most this order, and so many weights in a row.
HIGHEST_ORDER, MOST_REGRESSORS = 5, 1000


def dense_order(problem: LaggedProblem) -> int:
    """Return the highest order at which least squares leaves half the steps over; maybe 0."""
    regressors = min(MOST_REGRESSORS, int(np.median(problem.row_steps)) // 2)
    return min(regressors // problem.nodes, problem.lags, HIGHEST_ORDER)


def with_plain_views(
    tested: LazyArray, problem: LaggedProblem, coefs: csr_array, held: csr_array
) -> LazyArray:
    """Blend a lazy (target, source) table of scores with the views.

    The problem has all lags as delays. `coefs` is a sparse fit at lag 1, with `held` unpenalised.
    """
    order, nodes = dense_order(problem), problem.nodes
    given = coefs, held, columns_of(problem), order, problem.row_steps, problem.steps
    views = problem.free_rows().lazy_map(_views, (1 + min(order, 2)) * nodes, *given)
    return tested.map_blocks(
        _blend,
        views.rechunk((tested.chunks[0], -1)),
        chunks=tested.chunks,
        meta=np.empty((0, 0)),
    )


def _blend(tested: Floats, views: Floats) -> Floats:
    views = np.abs(views).reshape(len(tested), -1, tested.shape[1])
    # Plain regressions flatter all pairs alike, so a row's median is brought down to the tests'.
    usual = np.median(np.abs(tested), axis=1).clip(NORMAL_MAD)
    views /= (np.median(views, axis=2) / usual[:, None]).clip(1.0)[:, :, None]
    blended = np.sqrt((tested**2 + (views**2).sum(axis=1)) / (1 + views.shape[1]))
    return np.copysign(blended, tested)


def _views(
    design: Design,
    targets: Ints,
    coefs: csr_array,
    held: csr_array,
    layout: Columns,
    order: int,
    steps: Ints,
    all_steps: int,
) -> Floats:
    views = [first_lag_scores(design, targets, coefs, held, steps)[:, : layout.nodes]]
    if not order:
        return views[0]
    drivers = np.unique(held.indices[layout.split(held.indices)[1] >= layout.nodes])
    columns = np.append(drivers, layout.at(np.arange(order)[:, None] + 1, np.arange(layout.nodes)))
    cross, nothing = np.zeros(coefs.shape), csr_array(coefs.shape)
    for first, tile in design.negative_gradients(targets, nothing, np.zeros(len(targets))):
        cross[:, first : first + tile.shape[1]] = tile
    powers, wald = design.mean_squares(targets, nothing), np.empty((order, 2, *views[0].shape))
    # Rows with no gaps of their own share one Gram matrix.
    groups = np.where(steps[targets] == all_steps, -1, targets)
    for rows in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        place = np.argsort(np.argsort(columns))
        gram = design.moments(targets[rows[0]], np.sort(columns))[np.ix_(place, place)]
        given = cross[rows][:, columns], powers[rows], int(steps[targets[rows[0]]])
        wald[:, :, rows] = _wald_tests(gram, *given, layout.nodes, order)
    scores, errors = wald[:, 0], wald[:, 1, :, 0]
    views.append(scores[errors.argmin(axis=0), np.arange(len(targets))])
    return np.hstack([*views, *scores[1:2]])


def _wald_tests(
    gram: Floats, cross: Floats, powers: Floats, steps: int, nodes: int, highest: int
) -> Floats:
    """Return, by order, each (target, source) normal score and each target's expected error.

    The last regressors are lag 1 of all nodes, then lag 2, and so on.
    """
    sizes = np.sqrt(gram.diagonal()).clip(TINY_ROOT)
    values, vectors = linalg.eigh(gram / np.outer(sizes, sizes))
    # Series that sum to a constant, or gaps, make the matrix singular.
    root = np.linalg.cholesky(vectors * values.clip(np.sqrt(ROUNDING)) @ vectors.T)
    inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    parts, first = inverse @ (cross / sizes).T, len(gram) - highest * nodes
    found = np.empty((highest, 2, len(cross), nodes))
    for order in range(1, highest + 1):
        size = first + order * nodes
        own = inverse[:size, first:size].reshape(size, order, nodes).transpose(2, 1, 0)
        weights = own @ parts[:size]
        gains = (weights * np.linalg.solve(own @ own.transpose(0, 2, 1), weights)).sum(axis=1)
        left = (powers - (parts[:size] ** 2).sum(axis=0)).clip(ROUNDING * powers + TINY)
        ratios = max(steps - size, 1) * np.log1p(gains / left)
        # Far out, where the p-value underflows, the score is the root of the ratio.
        p = special.chdtrc(order, ratios)
        found[order - 1, 0] = np.where(p > TINY, -special.ndtri(p / 2), np.sqrt(ratios)).T
        found[order - 1, 1] = gcv_errors(left, size, steps)[:, None]
    return found
