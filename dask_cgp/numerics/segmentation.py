"""Where a series jumps to another level, by binary segmentation.

A slow drift can be cut into levels too, so the jumps must predict better than the series' own past.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from dask_cgp.numerics.arrays import ROUNDING, Floats, Ints
from dask_cgp.numerics.autoregression import partial_autocorrelations
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.significance import HIGH_QUANTILE, NORMAL_MAD, bonferroni

# Levels are compared over so many steps to either side, which outlasts a carry of up to 0.9. A
# level holds for at least half as many; anything shorter is an event.
SIDE_STEPS = 24
# A series with more than one jump in so many steps is drifting. Time: the second caps that.
STEPS_PER_JUMP, MOST_JUMPS = 100, 50
# The autoregression that the jumps must beat has as many lags as a fit tries unasked.
RIVAL_LAGS = 8


def jump_steps(series: Floats, price: float) -> Ints:
    """Return the first step of each new level, or none unless together they gain their price."""
    seen = np.flatnonzero(~np.isnan(series))
    most, values = min(len(seen) // STEPS_PER_JUMP, MOST_JUMPS), series[seen]
    if not most:
        return seen[:0]
    # A few events close together raise a mean too, but not a median.
    middle = ndimage.median_filter(values, SIDE_STEPS + 1, mode="mirror")
    limit = 2 * np.quantile(np.abs(values - middle), HIGH_QUANTILE)
    values = values.clip(middle - limit, middle + limit)
    if not 0 < len(cuts := _segmented(values, most + 1)) <= most:
        return seen[:0]
    level = np.concatenate([part - part.mean() for part in np.split(values, cuts)])
    rivals = np.column_stack([values - values.mean(), level])
    reflections = partial_autocorrelations(rivals, RIVAL_LAGS)[0]
    errors = rivals.var(axis=0) * (1 - reflections**2).prod(axis=1) + ROUNDING * values.var()
    gain = len(seen) * np.log(errors[0] / errors[1])
    return seen[cuts] if gain > price * np.log(len(seen)) * len(cuts) else seen[:0]


def _segmented(values: Floats, most: int) -> list[int]:
    """Cut wherever the means to either side differ beyond chance, up to so often."""
    totals = np.append(0, np.cumsum(values - values.mean()))
    sides = totals[SIDE_STEPS:] - totals[:-SIDE_STEPS]
    contrasts = np.abs(sides[SIDE_STEPS:] - sides[:-SIDE_STEPS]) / np.sqrt(2 * SIDE_STEPS)
    # The median contrast gives the noise of a long mean, whatever the jumps.
    noise = np.median(contrasts) / NORMAL_MAD
    if not noise > ROUNDING * np.abs(values).max():
        return []
    moves = np.diff(values, prepend=values[0]) ** 2
    usual = np.median(ndimage.uniform_filter1d(moves, 2 * SIDE_STEPS))
    loudness = np.append(0, np.cumsum(moves / (usual or np.inf)))
    bar, cuts, pending = bonferroni(len(values)) * noise, list[int](), [(0, len(values))]
    while pending and len(cuts) < most:
        start, stop = pending.pop()
        cut, height = _best_cut(totals, loudness, start, stop)
        # A level that is soon left again hardly moves the means of a long stretch.
        near = contrasts[start : max(stop - 2 * SIDE_STEPS + 1, start)]
        if height <= bar < near.max(initial=0):
            cut, height = start + SIDE_STEPS + int(near.argmax()), near.max()
        if height > bar:
            cuts.append(cut)
            pending += [(start, cut), (cut, stop)]
    if len(cuts) == most:
        return cuts
    # Each cut was placed before its neighbours were known.
    kept = [0]
    for _, stop in pairwise([*sorted(cuts), len(values)]):
        cut, height = _best_cut(totals, loudness, kept[-1], stop)
        kept += [cut] * bool(height > bar)
    return kept[1:]


@kernel
def _best_cut(totals: Floats, loudness: Floats, start: int, stop: int) -> tuple[int, float]:
    """Return where the cumulative sum statistic of a stretch is highest, and its height.

    Both arrays are running sums. A mean of loud steps is less sure than the usual noise says.
    """
    length, cut, highest = stop - start, start, -1.0
    slope = (totals[stop] - totals[start]) / max(length, 1)
    for before in range(SIDE_STEPS // 2, length - SIDE_STEPS // 2 + 1):
        drift = totals[start + before] - totals[start] - before * slope
        square = drift**2 * length / (before * (length - before))
        if square > highest:
            cut, highest = start + before, square
    if cut == start:
        return start, 0.0
    # Each side's loudness counts by the variance of its mean.
    left, right = cut - start, stop - cut
    louder = (loudness[cut] - loudness[start]) / left * right / length
    louder += (loudness[stop] - loudness[cut]) / right * left / length
    return cut, np.sqrt(highest / max(louder, 1.0))
