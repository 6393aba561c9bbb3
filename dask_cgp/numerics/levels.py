"""Levels that hold for a while: a run's own, those between jumps, and those of a calendar."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints

# Memory: each slot is a column of the moments. This many keep quarters of an hour apart.
MOST_SLOTS_A_DAY = 96
# A level is followed over so many of the last steps. The longest adds 0.4% to the squared error.
LEVEL_WINDOWS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# A new level must show in the median of so many steps, or every event would pass for one.
LASTING_STEPS = 7


@dataclass(frozen=True)
class Profile:
    """Seasonal dummies, by place in a cycle and kind of day.

    The cycle is called a day. Monthly data have a cycle of 12 steps, and one kind.
    """

    day: int  # in steps
    start: int = 0  # the position at which day 0 begins
    kinds: Sequence[int] = (0,)  # of each day of the week, from day 0
    odd_days: Sequence[int] = ()  # holidays, in order
    odd_kinds: Sequence[int] = ()

    @property
    def slots_a_day(self) -> int:
        return min(self.day, MOST_SLOTS_A_DAY)

    @property
    def kind_count(self) -> int:
        return 1 + max([*self.kinds, *self.odd_kinds])

    def days_and_times(self, positions: Ints) -> tuple[Ints, Ints]:
        """Return each position's day, and its slot in that."""
        days, steps = np.divmod(np.asarray(positions, np.int64) - self.start, self.day)
        return days, steps * self.slots_a_day // self.day

    def slots(self, positions: Ints) -> Ints:
        days, times = self.days_and_times(positions)
        kinds, is_odd = np.take(self.kinds, days % len(self.kinds)), np.isin(days, self.odd_days)
        kinds[is_odd] = np.take(self.odd_kinds, np.searchsorted(self.odd_days, days[is_odd]))
        return kinds * self.slots_a_day + times

    def at(self, positions: Ints) -> Floats:
        """Return a column for each slot but the first, for which the mean stands."""
        later = np.arange(1, self.kind_count * self.slots_a_day)
        return (self.slots(positions)[:, None] == later).astype(float)


def sums_by(values: Floats, groups: Ints, count: int) -> Floats:
    """Return the (group, node) sums of the values that are known and, stacked, their counts."""
    steps = np.arange(len(groups))
    members = csr_array((np.ones(len(groups)), (groups, steps)), shape=(count, len(groups)))
    known = np.isfinite(values)
    return np.array([members @ np.where(known, values, 0.0), members @ known.astype(float)])


def means_by(values: Floats, groups: Ints, count: int) -> Floats:
    """Return the (group, node) means; NaN where there is no value."""
    sums, counts = sums_by(values, groups, count)
    return sums / np.where(counts > 0, counts, np.nan)


def half_runs(runs: Ints) -> Ints:
    """Number the halves of runs, given each step's run.

    >>> half_runs(np.array([0, 0, 0, 1, 1])).tolist()
    [0, 0, 1, 2, 3]
    """
    places = np.arange(len(runs)) - np.searchsorted(runs, runs)
    return 2 * runs + (2 * places >= np.bincount(runs)[runs])


def run_offsets(by_half: Floats) -> Floats:
    """Return each (run, node) level over the grand mean, from `sums_by` the `half_runs`.

    It is the mean of the run's first half. Taking off the whole run's would bias the own lags in
    short runs (Nickell 1981). The half-panel jackknife (Dhaene and Jochmans 2015) mends that by
    adding the square of half the difference between the halves to every moment, and so does this.
    """
    first, second = by_half[:, ::2], by_half[:, 1::2]
    # With most of its first half missing, a node has only the whole run to go by.
    sums, counts = np.where(2 * first[1] >= second[1], first, first + second)
    grand = by_half[0].sum(axis=0) / by_half[1].sum(axis=0).clip(1)
    return np.where(counts > 0, sums / counts.clip(1) - grand, 0.0)


def recent_levels(
    values: Floats, runs: Ints, tolerances: Floats, newest: Floats | None = None
) -> Floats:
    """Return each node's level at each step, from that step and those before it in its run.

    It is the mean of the longest window that every shorter one agrees with (Lepski 1990), to
    within the node's tolerance over the root of that one's steps. With no value, it is 0.
    Where `newest` is given, each window ends in that and not in the step's own value.
    """
    stops, starts = np.arange(1, len(values) + 1), runs[:, 0].clip(0)

    def terms(own: Floats) -> Floats:
        lasting = _running_median(values, own, starts) if np.isfinite(tolerances).any() else own
        return np.where(known := ~np.isnan(own), [own, lasting, known], 0.0)

    settled = terms(values)
    totals = np.pad(settled.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    ends = totals[:, stops] + (0.0 if newest is None else terms(newest) - settled)
    levels, lowest, highest = (np.full(values.shape, start) for start in (0.0, -np.inf, np.inf))
    for window in LEVEL_WINDOWS:
        *sums, counts = ends - totals[:, np.maximum(stops - window, starts)]
        mean, middle = sums / counts.clip(1)
        agrees = (lowest <= middle) & (middle <= highest)
        reach = np.where(counts > 0, tolerances / np.sqrt(counts.clip(1)), np.inf)
        levels = np.where(agrees, mean, levels)
        lowest = np.where(agrees, np.maximum(lowest, middle - reach), np.inf)
        highest = np.minimum(highest, middle + reach)
    return levels


def _running_median(values: Floats, newest: Floats, starts: Ints) -> Floats:
    """Return the median of what is known of each step and those just before it in its run."""
    steps = np.arange(len(values)) - np.arange(1, LASTING_STEPS)[:, None]
    before = np.where((steps >= starts)[..., None], values[steps.clip(0)], np.nan)
    last = np.sort(np.vstack([newest[None], before]), axis=0)
    return np.take_along_axis(last, np.count_nonzero(~np.isnan(last), axis=0)[None] // 2, 0)[0]
