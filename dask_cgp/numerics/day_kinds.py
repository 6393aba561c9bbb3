"""Kinds of day: which weekdays are alike, and which days are out of turn, as holidays are."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import ROUNDING, Floats, Ints
from dask_cgp.numerics.levels import Profile, means_by
from dask_cgp.numerics.signals import mean_of_known
from dask_cgp.numerics.significance import NORMAL_MAD, bonferroni

# Kinds of day need so many weeks: each weekday then comes twice, and half of them a third time.
# With only two of a weekday, neither can be told for the holiday.
FEWEST_WEEKS = 2.5


def with_kinds(signal: Floats, positions: Ints, profile: Profile, week: int) -> Profile:
    """Join the weekdays that are alike, and find the days that are like another kind."""
    if week == 1 or len(days := _Days.of(signal, positions, profile, week)) < FEWEST_WEEKS * week:
        return profile
    by_weekday = _joined(days.table, days.numbers % week)
    # Holidays may be like Sundays, or a kind of their own, and have made their weekday look odd.
    is_odd = (nearest := _nearest_kinds(days.table, by_weekday)) != by_weekday
    kinds = _joined(days.table, np.where(is_odd, week + nearest, by_weekday))
    weekly = np.zeros(week, int)
    weekly[days.numbers[~is_odd] % week] = kinds[~is_odd]
    return days.of_kinds(replace(profile, kinds=tuple(weekly.tolist())), kinds)


def with_odd_days(signal: Floats, positions: Ints, profile: Profile) -> Profile:
    """Keep the profile's week, and find the days that are like another of its kinds."""
    if not len(days := _Days.of(signal, positions, profile, len(profile.kinds))):
        return profile
    kinds, usual = np.unique_inverse(np.take(profile.kinds, days.numbers % len(profile.kinds)))
    return days.of_kinds(profile, kinds[_nearest_kinds(days.table, usual)])


@dataclass(frozen=True)
class _Days:
    """The days that have any value. Those that have none must not count as ordinary ones."""

    numbers: Ints
    table: Floats  # (day, time of day x node), in units of the noise

    @classmethod
    def of(cls, signal: Floats, positions: Ints, profile: Profile, week: int) -> Self:
        is_seen, slots = np.isfinite(signal).any(axis=1), profile.slots_a_day
        days, times = profile.days_and_times(positions[is_seen])
        numbers, place = np.unique_inverse(days)
        if not len(numbers):
            return cls(numbers, np.empty((0, 0)))
        table = means_by(signal[is_seen], place * slots + times, len(numbers) * slots)
        table = table.reshape(len(numbers), slots, -1)
        # The change over a week gives a noise that neither the calendar nor a drift adds to.
        changes = table[np.isin(numbers - week, numbers)] - table[np.isin(numbers + week, numbers)]
        noise = mean_of_known(changes.reshape(-1, signal.shape[1]) ** 2) / 2
        table = table / np.sqrt(np.where(noise > 0, noise, np.inf))
        return cls(numbers, table.reshape(len(numbers), -1))

    def __len__(self) -> int:
        return len(self.numbers)

    def of_kinds(self, profile: Profile, kinds: Ints) -> Profile:
        """Return the profile with those days out of turn whose kind is not their weekday's."""
        is_odd = kinds != np.take(profile.kinds, self.numbers % len(profile.kinds))
        odd_days, odd_kinds = (tuple(own[is_odd].tolist()) for own in (self.numbers, kinds))
        return replace(profile, odd_days=odd_days, odd_kinds=odd_kinds)


def _joined(table: Floats, kinds: Ints) -> Ints:
    """Join kinds of (day, value) rows of unit noise, for as long as Akaike's criterion falls."""
    while (count := len(np.unique(kinds))) > 1:
        kinds = np.unique_inverse(kinds)[1]
        means, sizes = means_by(table, kinds, count), np.bincount(kinds)
        losses = {
            (a, b): mean_of_known((means[a] - means[b]) ** 2) / (1 / sizes[a] + 1 / sizes[b])
            for a, b in combinations(range(count), 2)
        }
        if losses[pair := min(losses, key=losses.__getitem__)] > 2:
            break
        kinds = np.where(kinds == pair[1], pair[0], kinds)
    return np.unique_inverse(kinds)[1]


def _nearest_kinds(table: Floats, kinds: Ints) -> Ints:
    """Move each day that lies over halfway to another kind, and further than chance takes one."""
    means, nearest = means_by(table, kinds, kinds.max() + 1), kinds.copy()
    for kind, mean in enumerate(means):
        own, ways = np.flatnonzero(kinds == kind), np.nan_to_num(means - mean)
        known, offsets = ~np.isnan(table[own]), np.nan_to_num(table[own] - mean)
        lengths = (known @ ways.T**2).clip(ROUNDING)
        shares = offsets @ ways.T / lengths
        spread = np.median(np.abs(shares - np.median(shares, axis=0)), axis=0)
        bar = np.maximum(bonferroni(len(kinds)) * spread / NORMAL_MAD, 0.5)
        gains = np.where(shares > bar, (2 * shares - 1) * lengths, 0.0)
        nearest[own] = np.where(gains.max(axis=1) > 0, gains.argmax(axis=1), kind)
    return nearest
