"""What happens to a process as it is recorded: outages, subjects, calendars, jumps and resets."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

Recording = Callable[[np.ndarray, np.random.Generator], Any]  # of (step, node) values


def long_gaps(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each series three gaps of 60 steps for each 2,000."""
    starts = rng.integers(len(values), size=(max(3 * len(values) // 2000, 1), 1, values.shape[1]))
    since = np.arange(len(values))[:, None] - starts
    return np.where(((since >= 0) & (since < 60)).any(axis=0), np.nan, values)


def ragged(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Start each series late and end it early, by a fifth of the steps on average."""
    late, early = rng.uniform(0, 0.4, (2, values.shape[1]))
    clock = np.linspace(0, 1, len(values))[:, None]
    return np.where((clock < late) | (clock > 1 - early), np.nan, values)


def scattered(share: float) -> Recording:
    return lambda values, rng: np.where(rng.random(values.shape) < share, np.nan, values)


def subjects(values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Cut runs of 50 steps, each with levels of which half are shared by all its series."""
    size, runs = values.std(axis=0), np.split(values, len(values) // 50)
    return [run + size * (rng.standard_normal() + rng.standard_normal(len(size))) for run in runs]


def office_hours(
    values: np.ndarray, rng: np.random.Generator, last_holiday: float = np.inf
) -> pd.DataFrame:
    """Raise hourly series from 8 to 18 on working days, of which one in 15 is a holiday."""
    hours = pd.date_range("2024-01-03 05:00", periods=len(values), freq="h")
    days = (hours.normalize() - hours[0].normalize()).days
    works = (hours.day_of_week < 5) & (
        (rng.random(days.max() + 1) > 1 / 15)[days] | (days > last_holiday)
    )
    is_open = works & (hours.hour >= 8) & (hours.hour < 18)
    heights = values.std(axis=0) * rng.uniform(2, 4, values.shape[1])
    return pd.DataFrame(values + np.outer(is_open, heights), hours)


def jumps(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move each series' level three times, by 1 to 4 of its standard deviations."""
    shape = 3, 1, values.shape[1]
    sizes = rng.uniform(1, 4, shape) * rng.choice([-1, 1], shape) * values.std(axis=0)
    after = np.arange(len(values))[:, None] > rng.uniform(0.05, 0.95, shape) * len(values)
    return values + (sizes * after).sum(axis=0)


def counters(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sum each series' increments, and start again from 0 about once in 200 steps."""
    totals = np.cumsum(values + 5 * values.std(axis=0), axis=0)
    return totals - np.maximum.accumulate(totals * (rng.random(values.shape) < 1 / 200), axis=0)


def filled_outages(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Take five groups of series down for 25 steps now and then, and repeat their last readings."""
    groups = lfilter(np.ones(25), 1, rng.random((len(values), 5)) < 0.012, axis=0) > 0
    groups[0] = False
    return pd.DataFrame(values).mask(groups[:, np.arange(values.shape[1]) % 5]).ffill().to_numpy()


def shared_response(values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Cut runs of 50 steps. In each, every series answers a stimulus after its own delay."""
    peaks = rng.uniform(15, 35, values.shape[1])
    response = 3 * values.std(axis=0) * np.exp(-(((np.arange(50)[:, None] - peaks) / 4) ** 2))
    return [run + response for run in np.split(values, len(values) // 50)]


def early_jumps(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move each series' level in the first half of the record alone."""
    early, late = np.array_split(values, 2)
    moved = jumps(early, rng)
    return np.vstack([moved, late + moved[-1] - early[-1]])


def early_holidays(values: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Keep office hours, with holidays in the first half of the record alone."""
    return office_hours(values, rng, last_holiday=len(values) // 48)


def yearly_season(values: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Add a yearly wave to hourly series, each in its own phase."""
    phases = np.arange(len(values))[:, None] / (24 * 365.25) + rng.random(values.shape[1])
    waves = 2 * values.std(axis=0) * np.sin(2 * np.pi * phases)
    return pd.DataFrame(values + waves, pd.date_range("2020", periods=len(values), freq="h"))


def closed_at_weekends(values: np.ndarray, _: np.random.Generator) -> pd.DataFrame:
    """Make daily prices, of which two thirds are not quoted at weekends."""
    prices = pd.DataFrame(values.cumsum(axis=0), pd.date_range("2019", periods=len(values)))
    prices.iloc[prices.index.day_of_week > 4, : 2 * values.shape[1] // 3] = np.nan
    return prices


# Each with the troubles of the process itself.
RECORDINGS: dict[str, tuple[Recording, tuple[str, ...]]] = {
    "long gaps": (long_gaps, ()),
    "ragged ends": (ragged, ()),
    "30% missing": (scattered(0.3), ()),
    "10% missing, shared shocks": (scattered(0.1), ("shared shocks",)),
    "subjects": (subjects, ()),
    "office hours": (office_hours, ()),
    "office hours, no dates": (lambda *given: office_hours(*given).to_numpy(), ()),
    "jumps": (jumps, ()),
    "counters": (counters, ()),
    "filled outages": (filled_outages, ()),
    "shared response": (shared_response, ()),
    "weekends": (closed_at_weekends, ("shared shocks",)),
    "long gaps, rhythms": (long_gaps, ("rhythms",)),
    "ragged ends, drivers": (ragged, ("drivers",)),
    "ragged ends, cycle": (ragged, ("cycle",)),
    "subjects, shared shocks": (subjects, ("shared shocks",)),
}
# Of long records, whose last steps do not show what was done to them.
LONG_RECORDINGS: dict[str, Recording] = {
    "early jumps": early_jumps,
    "early holidays": early_holidays,
    "a yearly season": yearly_season,
}
