"""The incremental reducer: sums over the past, kept so that an update need not read it again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Self

import numpy as np

from dask_cgp.engine.checkpoints import identity, remembered
from dask_cgp.engine.codec import digest
from dask_cgp.engine.execution import gather
from dask_cgp.engine.reduction import (
    ColumnStatistics,
    add_moments,
    add_statistics,
    read_parts,
    reduce_series,
)
from dask_cgp.engine.series import Recipe, Series
from dask_cgp.engine.tasks import Handle, share
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Ints
from dask_cgp.numerics.moments.lagged_products import Moments
from dask_cgp.numerics.preprocessing import TrendSums

# The kept sums take at most so many times the smaller of the series and one set of moments.
MOST_COPIES = 4
# A state of this size is kept whole, however small the series are.
NEGLIGIBLE_BYTES = 2**20


@dataclass(frozen=True)
class Sums:
    start: int
    stop: int
    statistics: ColumnStatistics
    moments: Moments | None

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        moments = [part.moments for part in parts if part.moments is not None]
        statistics = add_statistics(*[part.statistics for part in parts])
        return cls(
            parts[0].start, parts[-1].stop, statistics, add_moments(*moments) if moments else None
        )

    def starting_at(self, start: int) -> Self:
        move = start - self.start
        statistics = replace(self.statistics, gaps=self.statistics.gaps + np.array([0, move, move]))
        moments = self.moments and replace(self.moments, spans=self.moments.spans + move)
        return type(self)(start, self.stop + move, statistics, moments)


@dataclass(frozen=True)
class Segment:
    position: int  # of its first step on the clock, which stays when a window moves on
    key: str  # of all but the values that the sums depend on
    sums: Sums


class IncrementalReducer:
    """A `Reducer` that uses the segments it is given, and collects those for the next run.

    The values up to the position `settled` must not change. Segments are no longer than `longest`
    if there is room, so that a moving window cuts into little.
    """

    def __init__(self, segments: Sequence[Segment], settled: int, longest: int) -> None:
        self._old, self._settled, self._longest = segments, settled, longest
        self.segments: list[Segment] = []
        self.steps_read = self.passes_in_full = 0
        self.outgrew_series = False  # so that reading those again is less work than keeping sums

    def __call__(
        self, series: Series, recipe: Recipe, cuts: Ints
    ) -> tuple[ColumnStatistics, list[Handle]]:
        if not recipe.with_moments or recipe.bridged or recipe.origin is not None:
            self._count(series.steps, series)
            return reduce_series(series, recipe, cuts)
        # What fills a node's gaps follows the trend of all steps, so their sums are never kept.
        zones = recipe.own_gaps.zones if recipe.own_gaps else np.empty((0, 2), int)
        plain = replace(recipe, own_gaps=None)
        settled = int(np.searchsorted(series.positions, self._settled, "right"))
        seal = max(settled - plain.halo - series.lookahead, 0)
        lasting = spans.within(np.array([[0, seal]]), ~spans.covered(zones, series.steps))
        known = self._usable(series, plain, cuts, lasting)
        bounds = {0, series.steps, *lasting.ravel().tolist(), *cuts.tolist()}
        bounds.update(known, (sums.stop for sums in known.values()))
        for start, stop in pairwise(sorted(bounds)):
            bounds.update(
                range(start, min(stop, seal), self._longest) if start not in known else ()
            )
        parts = self._complete(series, recipe, sorted(bounds), known)
        for group in self._worth_keeping(
            [part for part in parts if _lies_in(lasting, part)], series
        ):
            sums = Sums.joined(group)
            position, key = int(series.positions[sums.start]), _key(series, plain, sums)
            self.segments.append(Segment(position, key, sums))
        folds = groupby(parts, key=lambda part: np.searchsorted(cuts, part.start, "right"))
        totals = [Sums.joined(list(own)) for _, own in folds]
        return add_statistics(*[total.statistics for total in totals]), [
            share(t.moments) for t in totals
        ]

    def _usable(self, series: Series, recipe: Recipe, cuts: Ints, lasting: Ints) -> dict[int, Sums]:
        known: dict[int, Sums] = {}
        for segment in self._old:
            sums = segment.sums.starting_at(
                int(np.searchsorted(series.positions, segment.position))
            )
            uncut = _lies_in(lasting, sums) and not ((sums.start < cuts) & (cuts < sums.stop)).any()
            free = all(sums.stop <= s.start or s.stop <= sums.start for s in known.values())
            if uncut and free and segment.key == _key(series, recipe, sums):
                known[sums.start] = sums
        return known

    def _complete(
        self, series: Series, recipe: Recipe, bounds: list[int], known: dict[int, Sums]
    ) -> list[Sums]:
        wanted = {part: span for part, span in enumerate(pairwise(bounds)) if span[0] not in known}
        name = f"moments-{identity(series.treatment, recipe, bounds, list(wanted))}"

        def summed() -> list[Sums]:
            read = read_parts(series, recipe, np.array(bounds[1:-1], int), wanted)
            held = [moments for _, moments in read if moments is not None]
            arrived = iter(gather("Keeping the moments", held))
            return [
                Sums(*span, statistics, None if moments is None else next(arrived))
                for span, (statistics, moments) in zip(wanted.values(), read, strict=True)
            ]

        fresh = remembered(name, summed, [Sums, ColumnStatistics, TrendSums, Moments])
        self._count(sum(sums.stop - sums.start for sums in fresh), series)
        return sorted([*known.values(), *fresh], key=lambda sums: sums.start)

    def _count(self, steps: int, series: Series) -> None:
        self.steps_read += steps
        self.passes_in_full += steps == series.steps

    def _worth_keeping(self, parts: Sequence[Sums], series: Series) -> list[list[Sums]]:
        """Group the parts into segments, which are made longer if they would take too much room."""
        moments = [part.moments for part in parts if part.moments is not None]
        if not moments:
            return _groups(parts, self._longest)
        each, values = moments[0].products.nbytes, 8 * series.nodes * series.steps
        rows = sum(own.excerpt[0].nbytes for own in moments if own.excerpt)
        room = max(MOST_COPIES * min(values, each + rows), NEGLIGIBLE_BYTES)
        most, longest = max((room - rows) // each, 1), self._longest
        if each > max(values, NEGLIGIBLE_BYTES // MOST_COPIES):
            self.outgrew_series = True
            return []
        while len(groups := _groups(parts, longest)) > most and longest < series.steps:
            longest += longest // 8 + 1
        return groups[-most:]


def _groups(parts: Sequence[Sums], longest: int) -> list[list[Sums]]:
    groups: list[list[Sums]] = []
    for part in parts:
        follows = groups and part.start == groups[-1][-1].stop
        if not follows or part.stop - groups[-1][0].start > longest:
            groups.append([])
        groups[-1].append(part)
    return groups


def _lies_in(stretches: Ints, sums: Sums) -> bool:
    return bool(((stretches[:, 0] <= sums.start) & (sums.stop <= stretches[:, 1])).any())


def _key(series: Series, recipe: Recipe, sums: Sums) -> str:
    first, last = max(sums.start - recipe.halo, 0), sums.stop + recipe.halo
    runs, stretches = (
        spans.clip(own, first, last) - first for own in (series.runs, recipe.stretches)
    )
    positions = series.positions[first:last]
    return digest(series.treatment, replace(recipe, stretches=stretches), runs, positions)
