"""One reduction of the series, which can be run again with a changed recipe."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dask_cgp.engine.problem import Splitter, Timeline
from dask_cgp.engine.reduction import ColumnStatistics, Reducer, reduce_series
from dask_cgp.engine.series import Recipe, Series
from dask_cgp.engine.tasks import Handle
from dask_cgp.errors import InputError
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.interpolation import OwnGaps
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT
from dask_cgp.options import LONGEST_OWN_LAG
from dask_cgp.prepare.own_gaps import forecast_rule
from dask_cgp.treatments.whole_record import Record

# Memory: an update keeps moments for each stretch between the gaps, so near gaps count as one.
MOST_ZONES = 8


@dataclass(frozen=True)
class Pass:
    """What a recipe gave: sums for each column, and moments for each part of the timeline."""

    series: Series
    nodes: int  # Any further columns are inputs.
    recipe: Recipe
    timeline: Timeline
    of_all_columns: ColumnStatistics
    moments: list[Handle]
    split: Splitter
    reducer: Reducer
    # Returns the same series, from values that stay on the workers: two passes often lead to more.
    hold: Callable[[], Series] | None = None

    @classmethod
    def over(
        cls, series: Series, nodes: int, recipe: Recipe, split: Splitter, reducer: Reducer
    ) -> Self:
        timeline = split(_targets(recipe), nodes)
        statistics, moments = reducer(series, recipe, timeline.cuts)
        return cls(series, nodes, recipe, timeline, statistics, moments, split, reducer)

    @property
    def statistics(self) -> ColumnStatistics:
        return self.of_all_columns.of_first(self.nodes)

    def trend_and_variance(self) -> tuple[Floats, Floats]:
        """Chosen steps, such as winters, have a level of their own, which would pass for edges."""
        trend, variance = self.of_all_columns.sums.fitted()
        if self.recipe.where is None:
            return trend, variance
        chosen = replace(self.recipe, stretches=self.recipe.targets, with_moments=False, where=None)
        sums = reduce_series(self.series, chosen, np.empty(0, int))[0].sums.about(trend)
        level = sums.projections[0] / sums.own_steps
        trend[0] += level
        return trend, (sums.squares / sums.own_steps - level**2).clip(0)

    def own_gaps(self, gappy: Flags, record: Record, trend: Floats, variance: Floats) -> OwnGaps:
        """`trend` and `variance` are of all columns."""
        recipe, steps, gaps = self.recipe, self.series.steps, self.statistics.gaps
        carry, needed = forecast_rule(record, recipe.basis, min(recipe.lags, LONGEST_OWN_LAG))
        reach = gaps[gappy[gaps[:, 0]], 1:] + np.array([0, recipe.lags])
        zones = np.array([[0, steps]])
        if recipe.never_filled is None:
            zones = spans.coarsened(
                spans.within(zones, spans.covered(reach.clip(0, steps), steps)), MOST_ZONES
            )
        inputs = 0, len(variance) - self.nodes
        rule = np.pad(carry, inputs), np.pad(needed, inputs)
        return OwnGaps(np.pad(gappy, inputs), np.nan_to_num(trend), variance, *rule, zones)

    def with_gaps(self, gaps: OwnGaps, block: int | None) -> Self:
        """Fill the gaps with forecasts. The wide route, which has a `block`, does so later."""
        series = replace(self.series_for_more(), block=block)
        if block is None:
            return self.again(series, own_gaps=gaps, with_moments=True)
        recipe = replace(self.recipe, own_gaps=gaps, with_moments=False)
        return replace(self, series=series, hold=None, recipe=recipe, moments=[])

    def again(self, series: Series | None = None, **changes: Any) -> Self:
        recipe = replace(self.recipe, **changes)
        series = series or self.series_for_more()
        return self.over(series, self.nodes, recipe, self.split, self.reducer)

    def series_for_more(self) -> Series:
        return replace(self.hold(), block=self.series.block) if self.hold else self.series


def _targets(recipe: Recipe) -> Ints:
    targets = recipe.targets
    if (steps := spans.total_length(targets)) < (
        needed := STEPS_PER_WEIGHT - 1 + recipe.basis.size
    ):
        raise InputError(
            f"Too few steps: with lags={recipe.lags}, the {spans.total_length(recipe.stretches):,} "
            f"usable steps leave {steps} to predict, and at least {needed} are needed. Use fewer "
            "lags or a longer record, and check that time is the dimension you meant"
            + (", and that where picks some steps." if recipe.where is not None else ".")
        )
    return targets
