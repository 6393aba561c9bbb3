"""A calendar: a level for each time of day and kind of day, where waves will not do.

Office hours are too sharp for a few waves, a holiday keeps to no period, and six years of quarters
are too few to show a line. The dates, or the lines in the spectra, suggest the length of a day.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_cgp.domains import is_auto
from dask_cgp.errors import counted, warn
from dask_cgp.estimators.interface import gcv_errors
from dask_cgp.numerics.arrays import ROUNDING, TINY, Floats, Ints
from dask_cgp.numerics.calendars import DAY, UNITS
from dask_cgp.numerics.day_kinds import with_kinds, with_odd_days
from dask_cgp.numerics.levels import Profile, sums_by
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.signals import less_curves, mean_of_known, sample_of, shocks_of
from dask_cgp.numerics.significance import CLEAR_NATS
from dask_cgp.numerics.spectral_lines import CALENDAR_DRIFT
from dask_cgp.treatments.seasons import NOT_IN_RUNS, Seasons
from dask_cgp.treatments.treatment import Decision, Description, Names, Treatment, Variables
from dask_cgp.treatments.whole_record import Record

WEEK, WORKING_WEEK = 7, 5  # in days
MONTHS_AND_QUARTERS = 12, 4  # in a year
# Time: so many nodes are looked at, on at most so many steps while calendars are compared. So many
# of the highest lines suggest a day, and so many times are tried for its start.
NODES_COMPARED, STEPS_COMPARED, LINES_TRIED, STARTS_TRIED = 64, 2**14, 4, 24
# A calendar must gain so many nats a node over the waves, beyond what its weights cost. Where
# they do the same, the waves stay. Ablation: "calendar".
CALENDAR_GAIN = 1.0
# The steps that share a level add up to zero once it is off, so held-out ones follow from the
# others. Among many series on few repeats, a dense graph learns that: OSTIA's 4.5 years list 30,000
# edges with a level for each month, and 3 without. Six years of quarters give no edge.
FEWEST_REPEATS = 6


@dataclass(frozen=True)
class Calendar(Treatment):
    name, heading, option, result_format = "calendar", "Calendar", "season", 3
    absent, on_signal = "none", True

    profile: Profile

    @classmethod
    def detect(cls, record: Record) -> Decision[Self | None]:
        if not is_auto(record.options.season) or record.run_count > 1:
            return cls.declined(NOT_IN_RUNS)
        waves = record.decision(Seasons)
        seasons = waves.value.periods if isinstance(waves.value, Seasons) else ()
        highest = [float(period) for period in waves.tried][: min(len(seasons), LINES_TRIED)]
        shapes = dict.fromkeys([*_dated_days(record.clock), *_days_of_lines(highest)])
        repeating = [own for own in shapes if FEWEST_REPEATS * own[0] <= len(record.steps)]
        if not repeating:
            return cls.declined("neither dates nor seasons suggest one")
        whole, gains = _sample(record), {}
        signal, positions = whole[-STEPS_COMPARED:], record.steps.positions[-STEPS_COMPARED:]
        for day, week in repeating:
            profile = with_kinds(signal, positions, Profile(day, _midnight(record, day)), week)
            # Kinds of day are the best of many groupings, and seasons are the smoother rival.
            price = CLEAR_NATS * (profile.kind_count > 1 or bool(seasons))
            gains[day, week] = _gain(signal, positions, profile, seasons) - price
        tried = {f"{d} steps" + f" x {w}" * (w > 1): gain for (d, w), gain in gains.items()}
        evidence = (
            "levels by time and kind of day; the scores are nats gained a node over the seasons"
        )
        if not gains[best := max(gains, key=gains.__getitem__)] > CALENDAR_GAIN:
            return cls.declined(evidence, tried)
        profile = _placed(whole, record, *best)
        if record.share_of_drivers(profile.slots(record.steps.positions)) > 0.5:
            return cls.declined("it would hide an outside driver", tried)
        return Decision(cls.name, cls(profile), evidence, tried)

    def refit(self, record: Record) -> Self:
        """Find these data's own start of the day and holidays. Too few weeks keep the old week."""
        record, kept = replace(record, on_one_clock=True), self.profile
        if record.run_count > 1 and np.array_equal(record.places, record.own_steps.positions):
            warn(
                "The runs' times do not tell them apart, so each is taken to start at the same "
                "point of the model's calendar. If they do not, give them dates."
            )
        signal = _sample(record)
        found = _placed(signal, record, kept.day, len(kept.kinds))
        if len({*found.kinds}) < len({*kept.kinds}):
            found = _with_week_of(kept, signal, record)
        return type(self)(found)

    @property
    def events(self) -> set[Hashable]:
        """A holiday goes by its noon, which stays in one day wherever that is taken to start."""
        own = self.profile
        return {(own.start + own.day // 2) // own.day + day for day in own.odd_days}

    def in_basis(self, basis: Basis) -> Basis:
        return replace(basis, profile=self.profile)

    @property
    def needs_one_clock(self) -> bool:
        return True

    def store(self) -> tuple[Variables, dict[str, Any]]:
        return {}, {"calendar": {n: np.asarray(v).tolist() for n, v in vars(self.profile).items()}}

    @classmethod
    def load(cls, model: xr.Dataset) -> Self | None:
        if not (stored := model.attrs.get("calendar")):
            return None
        return cls(Profile(**stored))

    def describe(self, names: Names) -> Description:
        own = self.profile
        words = f"a level for each step of a cycle of {own.day}"
        if own.kind_count > 1:
            words = f"a calendar of {own.kind_count} kinds of day of {counted(own.day, 'step')}"
            words += f", with {counted(len(own.odd_days), 'day')} out of turn" * bool(own.odd_days)
        note = f"Took off {words}. season=None leaves that in."
        return Description(words, f"{words}, taken off", note)


def _sample(record: Record) -> Floats:
    return sample_of(record.sample.signal(record.trend), NODES_COMPARED)


def _placed(signal: Floats, record: Record, day: int, week: int) -> Profile:
    """Find where the days start, by the last steps; and then the kind of every day."""
    positions = record.steps.positions
    last = signal[-STEPS_COMPARED:], positions[-STEPS_COMPARED:]
    starts = _starts(record, day) if week > 1 else [_midnight(record, day)]
    rivals = [with_kinds(*last, Profile(day, start), week) for start in starts]
    best = _cheapest(rivals, *last)
    is_whole = len(signal) <= STEPS_COMPARED
    return best if is_whole else with_kinds(signal, positions, Profile(day, best.start), week)


def _with_week_of(kept: Profile, signal: Floats, record: Record) -> Profile:
    """Turn a known week until it fits: by whole days, and then by the time that they start."""
    positions, (midnight, *later) = record.steps.positions, _starts(record, kept.day)
    cheapest = partial(
        _cheapest, signal=signal[-STEPS_COMPARED:], positions=positions[-STEPS_COMPARED:]
    )
    weeks = (tuple(np.roll(kept.kinds, days).tolist()) for days in range(len(kept.kinds)))
    best = cheapest([Profile(kept.day, midnight, week) for week in weeks])
    nearby = [start - kept.day * (2 * (start - midnight) > kept.day) for start in later]
    best = cheapest([best, *(replace(best, start=start) for start in nearby)])
    return with_odd_days(signal, positions, best)


def _cheapest(rivals: Sequence[Profile], signal: Floats, positions: Ints) -> Profile:
    """Return the first, unless another is clearly better."""
    costs = np.array([_cost(signal, positions, rival, ()) for rival in rivals])
    return rivals[0 if costs[0] < costs.min() + CALENDAR_GAIN else int(costs.argmin())]


def _dated_days(clock: dict[str, Any]) -> Iterator[tuple[int, int]]:
    """Yield the steps in a day and the days in a week that the dates suggest."""
    if clock["kind"] != "calendar":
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


def _midnight(record: Record, day: int) -> int:
    clock = record.clock
    return round(-clock["start"] / clock["step"]) % day if clock["kind"] == "calendar" else 0


def _starts(record: Record, day: int) -> list[int]:
    """Return the positions at which day 0 might start, with midnight first."""
    return (_midnight(record, day) + np.arange(0, day, -(-day // STARTS_TRIED))).tolist()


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
    waves = Basis(1, 0, (), seasons)
    slots = np.unique_inverse(profile.slots(positions) if profile else 0 * positions)[1]
    left = less_curves(signal, replace(waves, profile=profile), positions)
    # Each step is left out of its own slot's mean, or one odd day could fit itself.
    others = sums_by(left, slots, slots.max() + 1)[1][slots] - 1
    left = np.where(others > 0, left * (others + 1) / others.clip(1), signal)
    shocks = shocks_of(left)
    steps = np.count_nonzero(~np.isnan(shocks), axis=0)
    errors = gcv_errors(mean_of_known(shocks**2), waves.size - 1, steps)
    floors = ROUNDING * mean_of_known(signal**2) + TINY
    return float(np.sum(steps * np.log(errors + floors)) / 2 / max(len(steps), 1))
