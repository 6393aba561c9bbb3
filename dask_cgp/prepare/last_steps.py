"""The last steps of the series, which are looked at before any pass. A short record is all here."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from dask_cgp.engine.series import Series
from dask_cgp.numerics.arrays import HUGE, TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.levels import Jumps, Profile, half_runs, run_offsets, sums_by
from dask_cgp.numerics.preprocessing import Basis, TrendSums, suspected_sentinels
from dask_cgp.numerics.transforms import Transform, spike_sizes
from dask_cgp.options import FitOptions

# Memory: 64 MiB of values, but steps enough of very many nodes to show a season.
MOST_VALUES, FEWEST_STEPS_HELD = 2**23, 256
# Nothing is treated on fewer steps: the unit-root test's tables start at 25 to 50.
FEWEST_STEPS_TO_TREAT = 40
TOO_FEW_STEPS = f"under {FEWEST_STEPS_TO_TREAT} steps are too few to tell"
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
    first: int  # the series' step that they start at
    marks: Floats  # by node, a value that seems to mean "missing", or NaN

    @classmethod
    def of(cls, series: Series, transform: Transform) -> Self:
        raw = series.last_steps(steps_looked_at(series))
        first, levels = series.steps - len(raw), transform.levels(raw)
        levels[~(np.abs(levels) < HUGE)] = np.nan  # The pass reports these, by name.
        joined = ~np.isin(np.arange(first + 1, series.steps), series.runs[:, 0])
        marks = suspected_sentinels(Transform(sentinels=transform.sentinels).levels(raw))
        return cls(levels, joined, series.positions[first:], first, marks)

    @property
    def runs(self) -> Ints:
        """Return each step's run, counting from the first that is here. A gap starts none."""
        return np.append(0, np.cumsum(self.positions[1:] == 0))

    @cached_property
    def moves(self) -> Floats:
        """Return the size of the change from each step to the next."""
        return np.where(self.joined[:, None], np.abs(np.diff(self.levels, axis=0)), np.nan)

    @cached_property
    def usual_move(self) -> Floats:
        """Return a robust standard deviation of each node's changes; infinite if it has none."""
        ordered = np.sort(self.moves.T.copy()).T  # Contiguous values sort far sooner.
        counts = np.isfinite(self.moves).sum(axis=0)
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

    def less(self, jumps: Jumps | None) -> Self:
        return replace(self, levels=jumps.taken_off(self.levels, self.first)) if jumps else self

    def less_run_levels(self) -> Self:
        by_half = sums_by(self.levels, half_runs(runs := self.runs), 2 * (runs[-1] + 1))
        return replace(self, levels=self.levels - run_offsets(by_half)[runs])

    def signal(self, transform: Transform, basis: Basis) -> Floats:
        """Return the values as a fit sees them: differenced, and less a trend and cycles."""
        if not transform.differences:
            return residuals(self.levels, basis.at(self.positions))
        before = np.roll(self.levels, 1, axis=0)
        before[np.append(True, ~self.joined)] = np.nan
        return residuals(transform.signal(self.levels, before), basis.at(self.positions))

    def basis(
        self,
        options: FitOptions,
        seasons: tuple[float, ...] | None = None,
        profile: Profile | None = None,
    ) -> Basis:
        """Return the options' trend and, unless `seasons` is None, all cycles."""
        periods, span = [] if seasons is None else options.periods, int(self.positions.max()) + 1
        return Basis(span, options.degree, periods, seasons or (), profile)

    def apart(self, values: Floats) -> Floats:
        """Put a missing step between runs, so that no lag crosses from one to the next."""
        return np.insert(values, np.flatnonzero(~self.joined) + 1, np.nan, axis=0)


def steps_looked_at(series: Series) -> int:
    return min(max(MOST_VALUES // series.nodes, FEWEST_STEPS_HELD), series.steps)


def residuals(values: Floats, basis: Floats) -> Floats:
    """Take a regression on the basis off each column, on the steps at which that is known.

    The basis starts with a constant.
    """
    values = values - mean_of_known(values)
    if basis.shape[1] == 1:
        return values
    if not ((unknown := np.isnan(values)).any(axis=0) & ~unknown.all(axis=0)).any():
        return values - basis @ (np.linalg.pinv(basis) @ np.nan_to_num(values))
    origin = np.zeros((basis.shape[1], values.shape[1]))
    return values - basis @ TrendSums.of(np.nan_to_num(values), basis, origin, unknown).fitted()[0]


def standardized(values: Floats) -> Floats:
    return (values - values.mean(axis=0)) / values.std(axis=0).clip(TINY_ROOT)


def mean_of_known(values: Floats) -> Floats:
    if not np.isnan(totals := values.sum(axis=0)).any():
        return totals / max(len(values), 1)
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def carry_of(values: Floats) -> Floats:
    """Return each column's regression on its own last step; NaN if it never leaves zero."""
    now, before = values[1:], values[:-1]
    if (unknown := np.isnan(values)).any():
        now, before = (np.where(unknown[1:] | unknown[:-1], 0.0, own) for own in (now, before))
    with np.errstate(invalid="ignore"):
        return np.einsum("tn,tn->n", now, before) / np.einsum("tn,tn->n", before, before)


def sample_of_nodes(signal: Floats, most: int) -> Ints:
    """Return up to so many of the columns that vary, the same ones in whatever order they come."""
    carry = carry_of(signal)
    alive = np.argsort(carry.astype(np.float32), kind="stable")[: np.isfinite(carry).sum()]
    return alive[:: len(alive) // most + 1]
