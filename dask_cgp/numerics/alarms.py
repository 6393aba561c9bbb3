"""Figures that say when one-step errors are out of the ordinary, and the limits that they pass.

A *view* is a (step, node) table of such figures. Its limit comes from a Pareto tail that is fitted
to its highest peaks in the past (Hill 1975). Light tails thin out faster than that, so the limit
holds for those too.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage, signal, special

from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.significance import SURE_Z

# Shifts are sought in sums of errors over so many steps. One of a length between two of these has
# at least 0.7 of the z that its own length would give.
SHIFT_STEPS = {"short shift": 4, "long shift": 16}
LONGEST_SHIFT = max(SHIFT_STEPS.values())
# The false alarms for each step, by default. It is about the lowest rate at which a shock of six
# standard deviations in one of 200 series is still found over nine times in ten.
RATE = 0.004
# A higher rate lies short of the peaks that a tail is fitted to, and a lower one too far beyond.
HIGHEST_RATE, LOWEST_RATE = 0.05, 1e-6
# Each view's share of the false alarms. A shock gets only one chance to be seen, and so has most.
SHARES = {
    "shock": 0.5,
    "short shift": 0.1,
    "long shift": 0.1,
    "unrest": 0.1,
    "stuck": 0.1,
    "dead": 0.1,
}
# A node is stuck or dead only once that has lasted over twice as long as it ever had, and a step.
SPELLS, LEAST_SPELL_RATIO = ("stuck", "dead"), 2.0
# A tail is fitted to a peak for each so many steps, within these bounds. The most give its excess
# to a seventh. The highest few count only as much as the next, since they may be real incidents.
STEPS_PER_PEAK, FEWEST_PEAKS, MOST_PEAKS, WILD_PEAKS = 30, 8, 50, 2


class Tail(NamedTuple):
    """So many peaks a step pass the base, and their logarithms do so by `excess` on average."""

    base: float
    rate: float
    excess: float

    @classmethod
    def of(cls, view: Floats) -> Self:
        """Fit the highest figure of each step. Peaks that lie close together are one."""
        highest = np.pad(view.max(axis=1), 1)
        peaks = np.sort(highest[signal.find_peaks(highest, distance=FEWEST_PEAKS // 2)[0]])[::-1]
        count = min(np.clip(len(view) // STEPS_PER_PEAK, FEWEST_PEAKS, MOST_PEAKS), len(peaks) - 1)
        if count <= WILD_PEAKS:
            return cls(0.0, 0.0, 0.0)
        excess = np.log(peaks[:count].clip(max=peaks[WILD_PEAKS]) / peaks[count]).sum()
        return cls(
            float(peaks[count]), float(count / len(view)), float(excess / (count - WILD_PEAKS))
        )

    def passed_at(self, rate: float) -> float:
        return self.base * (self.rate / rate) ** self.excess


def limits_of(tails: dict[str, Tail], nodes: int, rate: float) -> dict[str, float]:
    """Return each view's limit. None is below that for normal errors, however calm the past was."""
    limits = {}
    for name, share in SHARES.items():
        tests = 1 if name == "unrest" else 2 * nodes
        is_spell = name in SPELLS
        least = LEAST_SPELL_RATIO if is_spell else float(-special.ndtri(rate * share / tests))
        limits[name] = max(least, tails[name].passed_at(rate * share))
    return limits


def views_of(z: Floats, still: Floats, missing: Floats) -> dict[str, Floats]:
    """Return the views of standardised errors, which may be NaN, and of two tables of spells.

    Those say how long a node has not moved, or has been missing, as a ratio to its longest spell.
    """
    known, z = ~np.isnan(z), np.nan_to_num(z)
    shifts = {name: _shift_scores(z, steps) for name, steps in SHIFT_STEPS.items()}
    # Wilson and Hilferty's (1931) normal score of the sum of squares over the nodes. They are
    # clipped, so that one node makes no unrest.
    counts = known.sum(axis=1, keepdims=True).clip(1)
    root = np.cbrt(np.square(z).clip(max=SURE_Z**2).sum(axis=1, keepdims=True) / counts)
    unrest = ((root - 1 + 2 / (9 * counts)) * np.sqrt(9 * counts / 2)).clip(0)
    return {"shock": np.abs(z), **shifts, "unrest": unrest, "stuck": still, "dead": missing}


def _shift_scores(z: Floats, steps: int) -> Floats:
    """Return the size of `trailing_scores` with its highest term clipped: one shock is no shift."""
    sums, window = trailing_scores(z, steps), {"size": steps, "axis": 0, "origin": (steps - 1) // 2}
    highest = np.where(
        sums > 0, ndimage.maximum_filter1d(z, **window), -ndimage.minimum_filter1d(z, **window)
    )
    return (np.abs(sums) - (highest - SURE_Z).clip(0) / np.sqrt(steps)).clip(0)


def trailing_scores(z: Floats, steps: int) -> Floats:
    """Return the z of the sum of each step and those before it, so many in all."""
    sums = np.cumsum(z, axis=0)
    sums[steps:] -= sums[:-steps].copy()
    return sums / np.sqrt(steps)


def onset(z: Floats) -> int:
    """Return the step from which one node's errors, up to the last, most surely have a mean."""
    sums = np.nancumsum(z[::-1]) / np.sqrt(np.arange(1, len(z) + 1))
    return len(z) - 1 - int(np.abs(sums).argmax())


def spell_lengths(flags: Flags) -> Ints:
    """Count, at each step, the flags in a row that end there."""
    steps = np.arange(len(flags), dtype=np.int32)[:, None]
    return steps - np.maximum.accumulate(np.where(flags, np.int32(-1), steps), axis=0)
