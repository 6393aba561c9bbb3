"""The last steps of the series, which are looked at before any pass. A short record is all here."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from dask_cgp.engine.series import Series
from dask_cgp.numerics.arrays import HUGE, Flags, Floats, Ints
from dask_cgp.numerics.preprocessing import Basis, Transform, spike_sizes, suspected_sentinels

# Memory: 64 MiB of values, but steps enough of very many nodes to show a season.
MOST_VALUES, FEWEST_STEPS_HELD = 2**23, 256
# Nothing is treated on fewer steps: the unit-root test's tables start at 25 to 50.
FEWEST_STEPS_TO_TREAT = 40
# In robust standard deviations of a step's change. Normal noise puts about one reading in ten
# million this far from both its neighbours, which is under one among `MOST_VALUES`.
SPIKE_LIMIT = 4.5
# Quantised series stand still at most steps, so that their median change is 0. This quantile is
# the highest that the two changes around each of 5% of wild readings cannot reach.
HIGH_QUANTILE = 0.9


@dataclass(frozen=True)
class LastSteps:
    levels: Floats  # (step, node), after any logarithm; NaN where missing
    joined: Flags  # whether each step but the first is in one run with the step before
    positions: Ints  # on the series' clock
    marks: Floats  # by node, a value that seems to mean "missing", or NaN

    @classmethod
    def of(cls, series: Series, transform: Transform) -> Self:
        raw = series.last_steps(max(MOST_VALUES // series.nodes, FEWEST_STEPS_HELD))
        first, levels = series.steps - len(raw), transform.levels(raw)
        levels[~(np.abs(levels) < HUGE)] = np.nan  # The pass reports these, by name.
        joined = ~np.isin(np.arange(first + 1, series.steps), series.runs[:, 0])
        marks = suspected_sentinels(Transform(None, transform.sentinels).levels(raw))
        return cls(levels, joined, series.positions[first:], marks)

    @cached_property
    def moves(self) -> Floats:
        """Return the size of the change from each step to the next."""
        return np.where(self.joined[:, None], np.abs(np.diff(self.levels, axis=0)), np.nan)

    @cached_property
    def usual_move(self) -> Floats:
        """Return a robust standard deviation of each node's changes; infinite if it has none."""
        ordered, counts = np.sort(self.moves, axis=0), np.isfinite(self.moves).sum(axis=0)
        size = np.zeros(len(counts))
        for share in (0.5, HIGH_QUANTILE) if len(ordered) else ():
            quantile = ordered[(share * counts).astype(int), np.arange(len(counts))]
            size = np.fmax(size, quantile / special.ndtri((1 + share) / 2))
        return np.where(size > 0, size, np.inf)

    @cached_property
    def spikes(self) -> Floats:
        """Return how far readings beyond the limit stand out from both neighbours, and else 0."""
        sizes = spike_sizes(self.levels, self.joined)
        return np.where(np.abs(sizes) > SPIKE_LIMIT * self.usual_move, sizes, 0.0)

    def spike_limits(self, despiked: Flags | None) -> Floats | None:
        """Return the limit of each of these nodes in the data's units."""
        if despiked is None:
            return None
        return np.where(despiked, SPIKE_LIMIT * self.usual_move, np.inf)

    def despiked(self, nodes: Flags | None) -> Self:
        transform = Transform(spike_limits=self.spike_limits(nodes))
        return replace(self, levels=transform.despiked(self.levels, self.joined))

    def signal(self, transform: Transform, basis: Basis) -> Floats:
        """Return the values as a fit sees them: differenced, and less a trend and cycles."""
        before = np.roll(self.levels, 1, axis=0)
        before[np.append(True, ~self.joined)] = np.nan
        return residuals(transform.signal(self.levels, before), basis.at(self.positions))

    def basis(self, degree: int, periods: list[float], seasons: tuple[float, ...] = ()) -> Basis:
        return Basis(int(self.positions.max()) + 1, degree, periods, seasons)

    def apart(self, values: Floats) -> Floats:
        """Put a missing step between runs, so that no lag crosses from one to the next."""
        return np.insert(values, np.flatnonzero(~self.joined) + 1, np.nan, axis=0)


def residuals(values: Floats, basis: Floats) -> Floats:
    """Take a regression on the basis off each column. A missing value counts as the mean."""
    values = values - mean_of_known(values)
    return values - basis @ (np.linalg.pinv(basis) @ np.nan_to_num(values))


def mean_of_known(values: Floats) -> Floats:
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def carry_of(values: Floats) -> Floats:
    """Return each column's regression on its own last step; NaN if it never leaves zero."""
    now, before = values[1:], np.where(np.isnan(values[1:]), np.nan, values[:-1])
    with np.errstate(invalid="ignore"):
        return np.nansum(now * before, axis=0) / np.nansum(before**2, axis=0)
