"""How far the classical standard errors of a row's terms fall short.

- A weight's variance is the larger of the classical one and the sandwich, HC3 (MacKinnon and White
  1985), which allows for changing variance, heavy tails and few steps.
- Where a few steps carry both series, as with rare events, two coincidences are no evidence.
"""

import numpy as np
from scipy import special

from dask_cgp.numerics.arrays import ROUNDING, TINY, Flags, Floats, Ints
from dask_cgp.numerics.jit import ZERO, kernel, subkernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import next_square
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.moments.window_products import (
    CACHED_STEPS,
    Windows,
    counted_spans,
    take_spans,
    taken,
)
from dask_cgp.numerics.significance import LEVEL

# HC3 divides by one less a step's leverage, which is 0 for a step that a term fits alone.
LEAST_KEPT = 0.01
# A term rests on two steps if they carry this share of its evidence. Its two largest coincidences
# then count for a z that is under any bar of a sure term. Ablation: "coincidences".
IN_TWO_STEPS, COINCIDENCE_Z = 0.9, 2.0
# Time: on this many steps float32 pays. It serves if each term keeps this share of its variance.
MANY_STEPS, SINGLE_SHARE = 1500, 1e-6
# Time: so many steps are ruled out at once as holding no new largest value.
STEPS_AT_ONCE = 128


def robust_inflation(
    series: WideDesign, targets: Ints, members: Members, swept: Floats, held: Flags, steps: Ints
) -> Floats:
    """Return what each member's classical standard error must be multiplied by.

    `swept` is the rows' moments with the `held` members swept in. So it holds every member's
    regression on those, and minus the inverse of their own moments. Those moments are over each
    row's `steps`, of which the series may be a sample. A row with no steps is left at 1.
    """
    inflation, bounds = np.ones(len(held)), members.moment_bounds
    counts = np.broadcast_to(series.row_steps(targets), len(targets))
    rare = -special.ndtri(LEVEL / 2 / counts)  # No normal series is likely to reach this.
    # What the others leave of a term is on the diagonal or, if it is held, minus the inverse is.
    row, powers = members.rows, series.rms() ** 2
    diagonal = swept[
        bounds[row] + (np.arange(len(row)) - members.indptr[row]) * (members.sizes[row] + 2)
    ]
    left = np.where(held, -1 / diagonal.clip(max=-TINY), diagonal)
    is_single = (counts > MANY_STEPS) & (swept[bounds[1:] - 1] > SINGLE_SHARE * powers[targets])
    is_single &= ~members.any_by_row(left <= SINGLE_SHARE * powers[members.indices])
    for rows, entries, windows in series.windows(targets, members):
        by_row = (
            swept[bounds[rows.start] :],
            steps[rows].astype(np.int64),
            rare[rows],
            is_single[rows],
        )
        _inflate(windows, *by_row, IN_TWO_STEPS, held[entries], inflation[entries])
    return inflation


@kernel
def _inflate(
    windows: Windows,
    moments: Floats,
    steps: Ints,
    rare: Floats,
    is_single: Flags,
    two_step_share: float,
    held: Flags,
    inflation: Floats,
) -> None:
    series, nodes, starts, indptr, present, live = windows
    # Fresh memory is slow to write, so all rows use the same.
    room = np.empty((np.max(indptr[1:] - indptr[:-1]) + 1, len(live)))
    for row in range(len(steps)):
        swept, moments = next_square(moments, indptr, row)
        inside, own = held[indptr[row] : indptr[row + 1]], inflation[indptr[row] : indptr[row + 1]]
        spans, count = counted_spans(windows, row, ZERO, len(live))
        if min(count, steps[row]) - inside.sum() <= 2:  # Too few steps are left to have a variance.
            continue
        left = room.reshape(room.size)[: len(swept) * count].reshape(len(swept), count)
        leverage = _partial_out(windows, row, swept, inside, steps[row], is_single[row], left)
        residual, raw = left[len(own)], np.empty(count)
        power, freedom = power_and_freedom(residual, leverage, count)
        for term in range(len(own)):
            is_added = not inside[term]
            own[term] = sandwich(left[term], residual, leverage, is_added, power, freedom)[1]
        take_spans(present[row], live, spans, raw)
        top, next_top = _largest_shares(raw)
        # If the target has no rare events, the classical test is right for any term.
        for term in range(len(own) if top * np.sqrt(count) > rare[row] else 0):
            member = indptr[row] + term
            take_spans(series[nodes[member], starts[member] :], live, spans, raw)
            first, second = _largest_shares(raw)
            coincidence = _t_of((first * top + second * next_top) ** 2, count)
            if coincidence <= COINCIDENCE_Z:
                continue
            # A held term's row is scaled by the inverse moments, and the residual lacks it.
            weight = swept[len(own), term] / -swept[term, term] if inside[term] else 0.0
            largest, total, explained = _evidence(left[term], residual, weight)
            if first**2 + second**2 >= two_step_share or largest >= two_step_share * total:
                # Other terms may leave so little that its t is far beyond what the raw series give.
                t = max(coincidence, _t_of(explained, steps[row]))
                own[term] = max(own[term], t / COINCIDENCE_Z)


@subkernel
def _partial_out(
    windows: Windows,
    row: int,
    swept: Floats,
    inside: Flags,
    steps: int,
    is_single: bool,
    left: Floats,
) -> Floats:
    """Fill in what the other members that are `inside` leave of each, and last the residual.

    Return each step's leverage.
    """
    leverage, done = np.zeros(left.shape[1]), ZERO
    for start in range(0, len(windows.live), CACHED_STEPS):
        spans, count = counted_spans(windows, row, start, start + CACHED_STEPS)
        raw = taken(windows, row, spans, count)
        if is_single:
            _take_off_fits(swept, inside, raw, np.float32, left, leverage, done, count)
        else:
            _take_off_fits(swept, inside, raw, np.float64, left, leverage, done, count)
        done += count
    for step in range(len(leverage)):
        leverage[step] = max(leverage[step], 0.0) / steps
    return leverage


@subkernel
def _take_off_fits(
    swept: Floats,
    inside: Flags,
    raw: Floats,
    precision: type,
    left: Floats,
    leverage: Floats,
    done: int,
    count: int,
) -> None:
    """Do `_partial_out` for `count` steps of `raw` values, which follow those that are `done`."""
    size, held, own_leverage = len(swept), 0, leverage[done:]
    for term in range(size - 1):
        held += inside[term]
    weights: Floats = np.empty((size, held), precision)
    given: Floats = np.empty((held, count), precision)
    place = 0
    for term in range(size - 1):
        if inside[term]:
            for other in range(size):
                weights[other, place] = swept[other, term]
            for step in range(count):
                given[place, step] = raw[term, step]
            place += 1
    fitted = np.dot(weights, given)
    for term in range(size):
        own, values, fit = left[term, done:], raw[term], fitted[term]
        if term < size - 1 and inside[term]:
            for step in range(count):
                own[step] = -fit[step]
                own_leverage[step] -= fit[step] * values[step]
        else:
            for step in range(count):
                own[step] = values[step] - fit[step]


@subkernel
def power_and_freedom(residual: Floats, leverage: Floats, steps: int) -> tuple[float, float]:
    """Return a residual's sum of squares and its degrees of freedom."""
    power, freedom = 0.0, float(steps)
    for step in range(len(residual)):
        power += residual[step] ** 2
        freedom -= leverage[step]
    return power, freedom


@subkernel
def sandwich(
    term: Floats, residual: Floats, leverage: Floats, is_added: bool, power: float, freedom: float
) -> tuple[float, float]:
    """Return a term's correlation with the residual, and its HC3 error over the classical.

    The term is orthogonal to all others. One that `is_added` is yet to join the regression.
    """
    size, along = 0.0, 0.0
    for step in range(len(residual)):
        size += term[step] ** 2
        along += term[step] * residual[step]
    if not size * power > 0:
        return 0.0, 1.0
    weight, share, robust = is_added * along / size, is_added / size, 0.0
    for step in range(len(residual)):
        value = term[step]
        kept = max(1.0 - leverage[step] - share * value**2, LEAST_KEPT)
        robust += (value * (residual[step] - weight * value) / kept) ** 2
    classical = size * max(power - weight * along, ROUNDING * power) / max(freedom - is_added, 1.0)
    return along / np.sqrt(size * power), np.sqrt(max(robust / classical, 1.0))


@subkernel
def _t_of(squared_correlation: float, steps: int) -> float:
    return np.sqrt(steps * squared_correlation / max(1 - squared_correlation, ROUNDING))


@subkernel
def _largest_shares(values: Floats) -> tuple[float, float]:
    """Return the sizes of the largest value and of the next, over the norm of all."""
    first = second = power = 0.0
    for start in range(0, len(values), STEPS_AT_ONCE):
        stretch, above = values[start : start + STEPS_AT_ONCE], 0
        for step in range(len(stretch)):
            power += stretch[step] ** 2
            above += abs(stretch[step]) > second
        for step in range(len(stretch) if above else 0):
            size = abs(stretch[step])
            first, second = max(first, size), max(second, min(first, size))
    norm = max(np.sqrt(power), ROUNDING)
    return first / norm, second / norm


@subkernel
def _evidence(term: Floats, residual: Floats, weight: float) -> tuple[float, float, float]:
    """Multiply a term, step by step, by the residual plus `weight` times itself.

    Return the sum of the two largest products, the sum of all, and the squared correlation. The
    products have the sign that makes their sum positive.
    """
    total = own_power = rest_power = 0.0
    for step in range(len(term)):
        rest = residual[step] + weight * term[step]
        total += term[step] * rest
        own_power, rest_power = own_power + term[step] ** 2, rest_power + rest**2
    first = second = -np.inf
    sign = 1.0 if total > 0 else -1.0
    for step in range(len(term)):
        value = sign * term[step] * (residual[step] + weight * term[step])
        if value > second:
            first, second = max(first, value), min(first, value)
    return first + second, abs(total), total**2 / max(own_power * rest_power, TINY)
