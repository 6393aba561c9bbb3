"""Choose the steps at which a series jumps to another level, by binary segmentation.

Two series that each jump once look alike for long stretches, which would pass for an edge. A slow
drift can be cut into levels too, so the jumps must predict better than the series' own past does.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from dask_cgp.choosing.choices import ALL_SETTLED, Choices, Decision
from dask_cgp.choosing.seasons import NODES_PER_SHARER
from dask_cgp.numerics.arrays import ROUNDING, Flags, Floats, Ints
from dask_cgp.numerics.autoregression import partial_autocorrelations
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.levels import Jumps
from dask_cgp.numerics.significance import NORMAL_MAD, bonferroni
from dask_cgp.options import MOST_LAGS
from dask_cgp.prepare.last_steps import (
    HIGH_QUANTILE,
    LastSteps,
    residuals,
    sample_of_nodes,
    standardized,
)
from dask_cgp.prepare.passes import Passes

# Levels are compared over so many steps to either side, which outlasts a carry of up to 0.9. A
# level holds for at least half as many; anything shorter is an event.
SIDE_STEPS = 24
# A series with more than one jump in so many steps is drifting. Time: the second caps that.
STEPS_PER_JUMP, MOST_JUMPS = 100, 50
# Each jump must gain so many times Schwarz's price of one weight, to show that the panel has any:
# one each for its size and its place, doubled as the place is the best of all. Ablation: "jumps".
PRICE_OF_PROOF = 4
# A jump must differ from every mix of the outside drivers by this share of its variance, as
# one does that misses a driver's step by a fortieth of the record.
LEAST_OWN_SHARE = 0.1
# Time: so many nodes show whether any jump.
NODES_SEARCHED = 64


def seem_to_jump(steps: LastSteps, passes: Passes, choices: Choices) -> Decision[bool]:
    """As with a season, it takes a tenth of the nodes, and two to make an edge."""
    if not passes.open_nodes.any():
        return Decision("jumps", False, ALL_SETTLED)
    signal = _unexplained(steps, passes, choices)[0]
    nodes = np.flatnonzero(_may_jump(passes, choices))
    sample = nodes[sample_of_nodes(signal[:, nodes], NODES_SEARCHED)]
    found = (jump_steps(signal[:, node], PRICE_OF_PROOF) for node in sample)
    # A level that is soon left again may be a burst of events, and proves nothing.
    count = sum(len(cuts) > 0 and bool((np.diff(cuts) > 2 * SIDE_STEPS).all()) for cuts in found)
    evidence = "jumps must predict better than a series' own past; the scores count sampled nodes"
    enough = max(2, len(sample) / NODES_PER_SHARER)
    return Decision(
        "jumps", count >= enough, evidence, {"jump": count, "do not": len(sample) - count}
    )


def find_jumps(steps: LastSteps, passes: Passes, choices: Choices) -> Jumps | None:
    """Where series are known to jump, half the evidence will do."""
    (signal, curves), found = _unexplained(steps, passes, choices), list[tuple[int, int, float]]()
    for node in np.flatnonzero(_may_jump(passes, choices)).tolist():
        if len(cuts := jump_steps(signal[:, node], PRICE_OF_PROOF / 2)):
            seen, after = ~np.isnan(signal[:, node]), np.arange(len(signal))[:, None] >= cuts
            own = _are_own(after, passes.last_inputs)
            cuts, design = cuts[own], np.hstack([after[:, own], curves])[seen]
            sizes = np.linalg.lstsq(design.T @ design, design.T @ signal[seen, node], rcond=None)[0]
            found += [
                (steps.first + cut, node, size) for cut, size in zip(cuts, sizes, strict=False)
            ]
    return Jumps(*map(np.array, zip(*found, strict=True))) if found else None


def _may_jump(passes: Passes, choices: Choices) -> Flags:
    return passes.open_nodes & (True if choices.differenced is None else ~choices.differenced)


def _are_own(after: Flags, inputs: Floats | None) -> Flags:
    """Flag the steps in level that no outside driver takes too."""
    terms = np.column_stack([np.ones(len(after)), *([] if inputs is None else [inputs])])
    return residuals(after.astype(float), terms).var(axis=0) > LEAST_OWN_SHARE * after.var(axis=0)


def _unexplained(steps: LastSteps, passes: Passes, choices: Choices) -> tuple[Floats, Floats]:
    """Return what the trend, the cycles and the outside drivers leave; and those, as columns."""
    basis = steps.basis(passes.options, choices.seasons, choices.profile)
    signal, curves = steps.signal(passes.asked, basis), basis.at(steps.positions)
    if (inputs := passes.last_inputs) is None:
        return signal, curves
    curves = np.hstack([curves, standardized(inputs)])
    return residuals(signal, curves), curves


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
    reflections = partial_autocorrelations(rivals, MOST_LAGS)[0]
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
