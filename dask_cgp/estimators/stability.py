"""Make an explosive estimate stable, at little cost in fit.

Nothing in a regression on one step keeps its roots inside the unit circle, and among smooth or
alike series the data hardly pin them down. So the weights move, on their own support, against the
gradient of the growth of a run of the process. Each step is measured in its row's information
matrix, which makes it the cheapest in likelihood that slows the run by so much.

The gradient comes from running the process forward and its transpose back, so no eigenvector and no
N x N matrix is needed, and all the roots that grow are moved at once.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem, columns_of
from dask_cgp.engine.rows import Rows
from dask_cgp.estimators.interface import LEAST_FREE_NOISE, Estimate, expected_noise
from dask_cgp.numerics.arrays import TINY, TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.graph_filters import horner_stages
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import Design, next_square
from dask_cgp.numerics.process_runs import Process
from dask_cgp.numerics.solvers.lasso import factorise, substitute
from dask_cgp.numerics.term_columns import Columns

# The aim is inside the circle by what the radius of a large process is known to, near 1.
AIM = 0.999
STABLE_ENOUGH = (1 + AIM) / 2  # The search ends halfway between the aim and the circle.
# A run lasts until it has grown by so many nats, within these numbers of steps. Much longer, and it
# would show only the fastest root.
RUN_GROWTH, SHORTEST_RUN, LONGEST_RUN = 6.0, 16, 2000
# The noise that a run starts with, beside a state of size 1. A step after which it grows by so
# much more went too far, and half is taken back.
WAKING, OVERSHOT = 0.01, 1.1
# Time and memory: so many rounds, and at most so many values, or weights of a lag, in a run.
MOST_ROUNDS, RUN_VALUES = 60, 2**24
# Up to this radius, what the rounds leave is removed by damping every root. More damping would rob
# each series of its own memory, so beyond it the edges shrink instead.
MOST_DAMPED = 1.05
# They shrink by one part in so many at a time.
EASINGS = 10


def stabilised(estimate: Estimate, problem: LaggedProblem, rows: Rows) -> Estimate:
    """Return the estimate if it is stable. `rows` are the problem's `free_rows`."""
    if (before := estimate.dynamics.spectral_radius()) < 1:
        return estimate.noting({"spectral_radius": before})
    assert problem.factors is not None
    coefs, layout, rng = estimate.free_coefs(problem), columns_of(problem), np.random.default_rng(0)
    coefs.sort_indices()
    precisions = problem.row_steps / expected_noise(problem, estimate)
    blocks = rows.map("Measuring the fit's curvature", _covariances, coefs, precisions)
    covariance, moved, radius = sparse.block_diag(blocks, "csr"), estimate, before
    start: Floats = np.zeros((layout.lags, layout.nodes))
    move, size = np.zeros(coefs.nnz), max(layout.sources, coefs.nnz / layout.lags)
    for _ in range(MOST_ROUNDS):
        steps = min(RUN_GROWTH / np.log(radius / AIM), LONGEST_RUN, RUN_VALUES / size)
        # A run goes on from the last, and a little noise wakes the roots that had died out in it.
        start += rng.normal(0, WAKING / np.sqrt(start.size), start.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            growth, gradient, end = _run(moved, coefs, layout, start, max(int(steps), SHORTEST_RUN))
        if growth < 1 and (growth := moved.dynamics.spectral_radius()) < STABLE_ENOUGH:
            break
        if growth < OVERSHOT * radius and np.isfinite(gradient).all():
            # Half of Newton's step, as the gradient holds only nearby.
            radius, start, direction = max(growth, 1.0), end, covariance @ gradient
            move = direction * np.log(radius / AIM) / 2 / max(gradient @ direction, TINY)
            coefs.data -= move
        else:
            coefs.data += (move := move / 2)
        moved = estimate.with_free_coefs(coefs, problem.factors)
    if (radius := moved.dynamics.spectral_radius()) >= STABLE_ENOUGH:
        # Too many roots grow to be moved in turn, as among thousands of series on few steps.
        if radius < MOST_DAMPED:
            moved = _damped(moved, coefs, layout, AIM / radius)
        else:
            moved = _eased(moved, coefs, layout, rows)
        radius = moved.dynamics.spectral_radius()
    # The errors of an exact fit are rounding, and a ratio to those would mean nothing.
    least = (LEAST_FREE_NOISE * problem.own_products()[:, 0, 0]).clip(TINY)
    old, new = (own.mean_squares(problem).clip(least) for own in (estimate, moved))
    noise = estimate.noise_variance.clip(least) * new / old
    cost = np.expm1(np.log(new / old).mean())
    facts = {"explosive_radius": before, "stability_cost": float(cost), "spectral_radius": radius}
    return replace(moved, noise_variance=noise).noting(facts)


def _covariances(design: Design, targets: Ints, coefs: csr_array, precisions: Floats) -> csr_array:
    """Return the covariance of each row's weights, along the diagonal.

    A prior lets each move by about 1, or by its own size, where the data say nothing.
    """
    members, weights = Members.and_values(coefs)
    blocks: list[Floats] = [np.empty(0)]
    for rows, entries, batch in members.batches():
        moments, own = design.row_moments(targets[rows], batch), precisions[targets[rows]]
        blocks.append(_inverse_information(moments, batch.indptr, own, weights[entries]))
    # Each weight has a row of covariances, at the places of its row's weights.
    places = Members(members.indptr, np.arange(len(weights))).of_rows(members.rows)
    return places.matrix(len(weights), np.concatenate(blocks))


@kernel
def _inverse_information(
    moments: Floats, indptr: Ints, precisions: Floats, weights: Floats
) -> Floats:
    inverses, done = np.zeros(len(moments)), 0
    for row, precision in enumerate(precisions):
        own, moments = next_square(moments, indptr, row)
        size = len(own) - 1
        for a in range(size):
            own[a, a] += 1 / (1 + weights[indptr[row] + a] ** 2) / max(precision, TINY_ROOT)
        factor = np.empty((size, size))
        factorise(own, np.arange(size), factor, size)
        for a in range(size):
            column = inverses[done : done + size]
            column[a] = 1 / max(precision, TINY_ROOT)
            substitute(factor, column, column, size)
            done += size
    return inverses[:done]


def _eased(estimate: Estimate, coefs: csr_array, layout: Columns, rows: Rows) -> Estimate:
    """Shrink all edges together. Each series' own past takes over what it can of their work."""
    assert estimate.free is not None
    away = np.concatenate(rows.map("Easing the edges", _without_edges, coefs, layout))
    factors, coefs = estimate.free.factors, coefs.copy()
    for _ in range(EASINGS - 1):  # No edge goes altogether, as its tests stand beside it.
        coefs.data += away / EASINGS
        estimate = estimate.with_free_coefs(coefs, factors)
        if (radius := estimate.dynamics.spectral_radius()) < STABLE_ENOUGH:
            return estimate
    return _damped(estimate, coefs, layout, AIM / radius)


def _without_edges(design: Design, targets: Ints, coefs: csr_array, layout: Columns) -> Floats:
    """Return the cheapest change in each row's weights that leaves it no other series' past."""
    change = -coefs.data
    for row, target in enumerate(targets.tolist()):
        own = slice(*coefs.indptr[row : row + 2])
        sources = layout.split(coefs.indices[own])[1]
        stays = (sources == target) | _are_drivers(layout, sources)
        moments = design.moments(target, coefs.indices[own])[:-1, :-1][stays]
        lost = moments[:, ~stays] @ coefs.data[own][~stays]
        change[own][stays] = np.linalg.lstsq(moments[:, stays], lost)[0]
    return change


def _are_drivers(layout: Columns, sources: Ints) -> Flags:
    return (layout.nodes <= sources) & (sources < layout.first_factor)


def _run(
    estimate: Estimate, coefs: csr_array, layout: Columns, start: Floats, steps: int
) -> tuple[float, Floats, Floats]:
    """Return the growth a step in the second half, the gradient of its log, and the last state."""
    assert estimate.free is not None
    factors, later, nodes = estimate.free.factors, estimate.later_dynamics, layout.nodes
    # A row for each step, the latest first, so that a step's past is the rows that follow it.
    run = np.zeros((steps + layout.lags, layout.sources))
    run[steps:, :nodes] = start
    run[steps:, nodes:] = run[steps:, :nodes] @ factors.T
    process = Process.of(coefs, factors, estimate.adjacency, later.c if later else None)
    process.run_forward(run, steps)
    last, midway = (run[start : start + layout.lags, :nodes] for start in (0, steps // 2))
    size = np.linalg.norm(last).clip(TINY_ROOT)
    growth = (size / np.linalg.norm(midway).clip(TINY_ROOT)) ** (1 / (steps // 2))

    # The derivative of the logarithm of the last size by each step's values.
    (target, column), transposed = coefs.tocoo().coords, estimate.adjacency.T.tocsr()
    (lag, source), effects = layout.split(column), np.zeros((steps + layout.lags, layout.sources))
    effects[: layout.lags, :nodes] = last / size / size
    process.run_back(effects, steps)
    effects = np.ascontiguousarray(effects[:steps, :nodes].T)
    gradient = _lagged_sums(effects, np.ascontiguousarray(run.T), target, source, lag)
    if later and later.c is not None:  # A acts within the later filters too.
        first = column < nodes
        for top in range(0, steps, SHORTEST_RUN):
            own = np.arange(top, min(top + SHORTEST_RUN, steps))
            past = np.array([run[own + k + 1, :nodes].T for k in range(later.order)])
            effect = np.ascontiguousarray(effects[:, own])
            for stage in horner_stages(later.matrices[0], later.c, past, 1):
                gradient[first] += _lagged_sums(
                    effect, stage, target[first], source[first], 0 * lag
                )
                effect = transposed @ effect
    return float(growth), gradient / steps, last / size


@kernel
def _lagged_sums(left: Floats, right: Floats, rows: Ints, others: Ints, lags: Ints) -> Floats:
    """Return each `left[row] @ right[other, lag:]`."""
    sums = np.empty(len(rows))
    for place in range(len(rows)):
        own, other, total = left[rows[place]], right[others[place], lags[place] :], 0.0
        for step in range(len(own)):
            total += own[step] * other[step]
        sums[place] = total
    return sums


def _damped(estimate: Estimate, coefs: csr_array, layout: Columns, factor: float) -> Estimate:
    """Multiply every root by the factor: each weight takes it once for each step of its lag."""
    assert estimate.free is not None
    assert estimate.c is not None
    (lags, sources), coefs = layout.split(coefs.indices), coefs.copy()
    coefs.data *= np.where(_are_drivers(layout, sources), 1.0, factor**lags)
    lag, power = np.indices(estimate.c.shape)
    damped = replace(estimate, c=estimate.c * factor ** (lag + 1 - power).clip(0))
    return damped.with_free_coefs(coefs, estimate.free.factors)
