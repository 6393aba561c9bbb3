"""Count time in steps: across months, weekends and daylight saving, but not across real gaps."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dask_cgp.numerics.arrays import Flags, Floats, Ints

HOUR, DAY = 3600.0, 86400.0
# More working days than this without data are a gap, not holidays.
LONGEST_HOLIDAY = 2


@dataclass(frozen=True)
class Spacing:
    """What lies between each step and the next."""

    strides: Ints  # in steps
    gaps: Flags
    business: bool = False
    uneven: bool = False

    @classmethod
    def of(cls, instants: Floats, within_run: Flags, calendar: bool) -> Self:
        intervals = np.diff(instants)
        if not within_run.any():
            return cls(np.ones(len(intervals), int), np.zeros(len(intervals), bool))
        own = intervals[within_run]
        unit = np.median(own[own <= 1.4 * np.quantile(own, 0.2)])
        if calendar and abs(unit - DAY) <= HOUR and (days := _weekdays(instants)) is not None:
            strides = np.diff(days).clip(1)
            return cls(strides, within_run & (strides > 1 + LONGEST_HOLIDAY), business=True)
        if np.mean(np.abs(own / unit - np.round(own / unit).clip(1)) > 0.25) > 0.1:
            gaps = within_run & (intervals > 10 * np.median(own))
            return cls(np.ones(len(intervals), int), gaps, uneven=True)
        strides = np.round(intervals / unit).clip(1).astype(int)
        return cls(strides, within_run & (strides > 1))


def steps_since(clock: dict[str, Any], instant: float) -> int:
    """Return an instant's place on a recorded clock."""
    if clock.get("business"):
        return int(np.busday_count(*_days(np.array([clock["start"], instant]), clock["start"])))
    return round((instant - clock["start"]) / clock["step"])


def without_daylight_saving(seconds: Floats) -> Floats:
    """Undo the hour that wall clocks skip or repeat on a Sunday night in spring or autumn."""
    intervals = np.diff(seconds)
    if not intervals.size or not 0 < (unit := np.median(intervals)) <= HOUR:
        return seconds
    moments = seconds[:-1].astype("int64").astype("datetime64[s]")
    month = moments.astype("datetime64[M]").astype(int) % 12 + 1
    sunday_night = ((seconds[:-1] // DAY + 4) % 7 == 0) & (seconds[:-1] % DAY < 4 * HOUR)
    changes = sunday_night & np.isin(month, (3, 4, 9, 10, 11)) & (np.abs(intervals - unit) == HOUR)
    return seconds - np.append(0, np.cumsum(np.where(changes, intervals - unit, 0)))


def _days(seconds: Floats, first: float) -> np.ndarray:
    """Local midnight east of Greenwich falls late on the day before, so that counts as the next."""
    late = first % DAY > 9 * HOUR
    days = np.round((seconds - first % DAY) / DAY).astype("int64").astype("datetime64[D]")
    return days + int(late and not np.is_busday(days).all())


def _weekdays(seconds: Floats) -> Ints | None:
    """Return the steps' numbers among working days, if they skip weekends and only weekends."""
    days = _days(seconds, seconds[0])
    skips_weekends = np.is_busday(days).all() and np.ptp(days).astype(int) >= len(np.unique(days))
    return np.busday_count(days[0], days) if skips_weekends else None
