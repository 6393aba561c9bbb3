"""Choose a calendar: a level for each time of day and kind of day, where waves will not do.

Office hours are too sharp for a few waves, a holiday keeps to no period, and six years of quarters
are too few to show a line. The dates, or the lines in the spectra, suggest the length of a day.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from dask_cgp.choosing.choices import Choices, Decision
from dask_cgp.choosing.cross_validation import CLEAR_GAIN
from dask_cgp.choosing.seasons import CALENDAR_DRIFT
from dask_cgp.estimators.interface import gcv_errors
from dask_cgp.numerics.arrays import ROUNDING, TINY, Floats, Ints
from dask_cgp.numerics.calendars import DAY
from dask_cgp.numerics.levels import Profile, means_by, sums_by
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.significance import NORMAL_MAD, bonferroni
from dask_cgp.options import is_auto
from dask_cgp.prepare.last_steps import (
    LastSteps,
    carry_of,
    mean_of_known,
    residuals,
    sample_of_nodes,
)
from dask_cgp.prepare.passes import Passes
from dask_cgp.prepare.time_axis import UNITS

WEEK, WORKING_WEEK = 7, 5  # in days
MONTHS_AND_QUARTERS = 12, 4  # in a year
# Time: so many nodes are looked at, on at most so many steps while calendars are compared. So many
# of the highest lines suggest a day, and so many times are tried for its start.
NODES_COMPARED, STEPS_COMPARED, LINES_TRIED, STARTS_TRIED = 64, 2**14, 4, 24
# A calendar must gain so many nats a node over the waves, beyond what its weights cost. Where
# they do the same, the waves stay. Ablation: "calendar".
CALENDAR_GAIN = 1.0
# Kinds of day need so many weeks: each weekday then comes twice, and half of them a third time.
# With only two of a weekday, neither can be told for the holiday.
FEWEST_WEEKS = 2.5
# The steps that share a level add up to zero once it is off, so held-out ones follow from the
# others. Among many series on few repeats, a dense graph learns that: OSTIA's 4.5 years list 30,000
# edges with a level for each month, and 3 without. Six years of quarters give no edge.
FEWEST_REPEATS = 6


def choose_profile(steps: LastSteps, passes: Passes, choices: Choices) -> Decision[Profile | None]:
    if not is_auto(passes.options.season) or passes.panel.run_count > 1:
        return Decision("calendar", None, "separate runs need not share a phase, so none is sought")
    lines = [float(period) for period in choices.log["seasons"].tried][: len(choices.seasons)]
    shapes = dict.fromkeys([*_dated_days(passes), *_days_of_lines(lines[:LINES_TRIED])])
    if not (shapes := {s: None for s in shapes if FEWEST_REPEATS * s[0] <= len(steps.levels)}):
        return Decision("calendar", None, "neither dates nor seasons suggest one")
    signal = _sample(steps, passes, choices)[-STEPS_COMPARED:]
    positions, gains = steps.positions[-STEPS_COMPARED:], {}
    for day, week in shapes:
        profile = _with_kinds(signal, positions, Profile(day, _midnight(passes, day)), week)
        # Kinds of day are the best of many groupings, and seasons are the smoother rival.
        price = CLEAR_GAIN.nats * (profile.kind_count > 1 or bool(choices.seasons))
        gains[day, week] = _gain(signal, positions, profile, choices.seasons) - price
    tried = {
        f"{day} steps" + f" x {week}" * (week > 1): gain for (day, week), gain in gains.items()
    }
    evidence = "levels by time and kind of day; the scores are nats gained a node over the seasons"
    if not gains[best := max(gains, key=gains.__getitem__)] > CALENDAR_GAIN:
        return Decision("calendar", None, evidence, tried)
    profile = place_profile(steps, passes, choices, *best)
    if passes.absorbs_a_driver(profile.slots(steps.positions)):
        return Decision("calendar", None, "it would hide an outside driver", tried)
    return Decision("calendar", profile, evidence, tried)


def place_profile(
    steps: LastSteps, passes: Passes, choices: Choices, day: int, week: int
) -> Profile:
    """Find where these data's days start, and of what kind each is."""
    signal, positions = _sample(steps, passes, choices), steps.positions
    midnight = _midnight(passes, day)
    later = np.arange(0, day, -(-day // STARTS_TRIED)) if week > 1 else [0]
    rivals = [_with_kinds(signal, positions, Profile(day, int(midnight + n)), week) for n in later]
    costs = np.array([_cost(signal, positions, rival, ()) for rival in rivals])
    return rivals[0 if costs[0] < costs.min() + CALENDAR_GAIN else costs.argmin()]


def _sample(steps: LastSteps, passes: Passes, choices: Choices) -> Floats:
    signal = steps.signal(choices.transform(passes.asked), steps.basis(passes.options))
    return signal[:, sample_of_nodes(signal, NODES_COMPARED)]


def _dated_days(passes: Passes) -> Iterator[tuple[int, int]]:
    """Yield the steps in a day and the days in a week that the dates suggest."""
    if (clock := passes.panel.time_axes[0].as_record())["kind"] != "calendar":
        return
    if clock["business"]:
        yield 1, WORKING_WEEK
    elif (day := round(DAY / clock["step"])) and abs(DAY / clock["step"] - day) < 1 / WEEK:
        yield day, WEEK
    elif (year := round(UNITS["year"] / clock["step"])) in MONTHS_AND_QUARTERS:
        yield year, 1


def _days_of_lines(periods: Sequence[float]) -> Iterator[tuple[int, int]]:
    for period in map(int, filter(float.is_integer, periods)):
        yield period, WEEK
        if period % WEEK == 0:
            yield period // WEEK, WEEK


def _midnight(passes: Passes, day: int) -> int:
    clock = passes.panel.time_axes[0].as_record()
    return round(-clock["start"] / clock["step"]) % day if clock["kind"] == "calendar" else 0


def _with_kinds(signal: Floats, positions: Ints, profile: Profile, week: int) -> Profile:
    """Join the weekdays that are alike, and find the days that are like another kind."""
    days, times = profile.days_and_times(positions)
    numbers, slots = np.arange(days[0], days[-1] + 1), profile.slots_a_day
    if week == 1 or not signal.size or len(numbers) < FEWEST_WEEKS * week:
        return profile
    table = means_by(signal, (days - days[0]) * slots + times, len(numbers) * slots)
    table = table.reshape(len(numbers), slots, -1)
    # The change over a week gives a noise that neither the calendar nor a drift adds to.
    noise = mean_of_known(np.concatenate(table[week:] - table[:-week]) ** 2) / 2
    table = (table / np.sqrt(np.where(noise > 0, noise, np.inf))).reshape(len(numbers), -1)
    by_weekday = _joined(table, numbers % week)
    # Holidays may be like Sundays, or a kind of their own, and have made their weekday look odd.
    is_odd = (nearest := _nearest_kinds(table, by_weekday)) != by_weekday
    kinds = _joined(table, np.where(is_odd, week + nearest, by_weekday))
    weekly = np.zeros(week, int)
    weekly[numbers[~is_odd] % week] = kinds[~is_odd]
    is_odd = kinds != weekly[numbers % week]
    fields = (tuple(own.tolist()) for own in (weekly, numbers[is_odd], kinds[is_odd]))
    return Profile(profile.day, profile.start, *fields)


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


def _gain(signal: Floats, positions: Ints, profile: Profile, seasons: Sequence[float]) -> float:
    """The profile takes the place of the waves that come round with it."""
    cycle = profile.day * (len(profile.kinds) if profile.kind_count > 1 else 1)
    drifts = [abs(cycle / p - round(cycle / p)) * len(signal) / cycle for p in seasons]
    others = [p for p, drift in zip(seasons, drifts, strict=True) if drift > 2 * CALENDAR_DRIFT]
    return _cost(signal, positions, None, seasons) - _cost(signal, positions, profile, others)


def _cost(
    signal: Floats, positions: Ints, profile: Profile | None, seasons: Sequence[float]
) -> float:
    """Return the nats a node of predicting new steps from the curves and the step before."""
    waves = Basis(1, 0, (), seasons).at(positions)
    slots = np.unique_inverse(profile.slots(positions) if profile else 0 * positions)[1]
    count = slots.max() + 1
    values, curves = (own - means_by(own, slots, count)[slots] for own in (signal, waves[:, 1:]))
    left = residuals(values, np.hstack([waves[:, :1], curves]))
    # Each step is left out of its own slot's mean, or one odd day could fit itself.
    others = sums_by(left, slots, count)[1][slots] - 1
    left = np.where(others > 0, left * (others + 1) / others.clip(1), signal)
    shocks = left[1:] - np.nan_to_num(carry_of(left)).clip(0, 1) * left[:-1]
    steps = np.count_nonzero(~np.isnan(shocks), axis=0)
    errors = gcv_errors(mean_of_known(shocks**2), waves.shape[1] - 1, steps)
    floors = ROUNDING * mean_of_known(signal**2) + TINY
    return float(np.sum(steps * np.log(errors + floors)) / 2 / max(len(steps), 1))
