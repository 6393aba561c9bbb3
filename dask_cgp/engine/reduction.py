"""One pass over the series: its column statistics, and its lagged moments."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from operator import add
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dask_cgp.engine.checkpoints import identity, is_keeping, keep, recall
from dask_cgp.engine.execution import gather, run
from dask_cgp.engine.series import BLOCK_VALUES, Block, Recipe, Series, blocks_of
from dask_cgp.engine.tasks import Handle, share, task, tree_reduce
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.interpolation import gap_spans, steps_since
from dask_cgp.numerics.moments.lagged_products import Moments
from dask_cgp.numerics.preprocessing import TrendSums, suspected_sentinels


@dataclass(frozen=True)
class ColumnStatistics:
    """What a pass saw, node by node."""

    STORED_AS = "Survey"  # in job output format 1

    missing: Ints
    infinite: Ints
    gaps: Ints  # (node, start, stop) of the gaps too long to fill, cut at the blocks' ends
    sentinels: Floats  # a value that seems to mean "missing", or NaN
    sums: TrendSums
    # The steps at which a node or its last value is missing. Job output of c1a6567 lacks them.
    unpaired: Ints | None = None

    def of_first(self, count: int) -> Self:
        """Return the statistics of the first columns. The others have no gaps."""
        if count == len(self.missing):
            return self
        assert self.unpaired is not None
        own, sums = slice(count), self.sums.of_first(count)
        counts = self.missing[own], self.infinite[own]
        return type(self)(*counts, self.gaps, self.sentinels[own], sums, self.unpaired[own])

    def __add__(self, other: Self) -> Self:
        assert self.unpaired is not None
        assert other.unpaired is not None
        return type(self)(
            self.missing + other.missing,
            self.infinite + other.infinite,
            np.concatenate([self.gaps, other.gaps]),
            np.fmin(self.sentinels, other.sentinels),
            self.sums + other.sums,
            self.unpaired + other.unpaired,
        )


Reducer: TypeAlias = Callable[[Series, Recipe, Ints], tuple[ColumnStatistics, list[Handle]]]


def reduce_series(
    series: Series, recipe: Recipe, cuts: Ints
) -> tuple[ColumnStatistics, list[Handle]]:
    """Read each chunk once. Return column statistics, and the moments between the `cuts`.

    The moments stay on the workers. They are right for every node with no gap in the stretches.
    """
    name = f"moments-{identity(series.treatment, recipe, cuts)}"
    if (kept := recall(name, [ColumnStatistics, TrendSums, Moments])) is not None:
        return kept[0], [share(part) for part in kept[1]]
    statistics, moments = _read(series, recipe, cuts)
    if is_keeping():
        keep(name, [statistics, gather("Keeping the moments", moments)])
    return statistics, moments


def _read(series: Series, recipe: Recipe, cuts: Ints) -> tuple[ColumnStatistics, list[Handle]]:
    parts = read_parts(series, recipe, cuts, range(len(cuts) + 1))
    moments = [moments for _, moments in parts if moments is not None]
    return add_statistics(*[statistics for statistics, _ in parts]), moments


def read_parts(
    series: Series, recipe: Recipe, cuts: Ints, wanted: Iterable[int]
) -> list[tuple[ColumnStatistics, Handle | None]]:
    """Reduce some of the parts between `cuts`. One with no step to predict has no moments."""
    by_block: dict[int, list[Handle]] = {part: [] for part in wanted}
    moments: dict[int, list[Handle]] = {}
    for block in blocks_of(series, recipe, cuts):
        if (part := int(np.searchsorted(cuts, block.start, "right"))) not in by_block:
            continue
        pieces = series.window(block.first, block.last)
        reduced = task(_reduce_block, *pieces, block=block, recipe=recipe)
        by_block[part].append(task(_statistics_of, reduced))
        if recipe.with_moments and len(block.targets):
            moments.setdefault(part, []).append(task(_moments_of, reduced))
    if sum(map(len, by_block.values())) * series.nodes > BLOCK_VALUES:  # Too much to send whole.
        by_block = {part: [tree_reduce(add_statistics, own)] for part, own in by_block.items()}
    totals = [tree_reduce(add_moments, part) for part in moments.values()]
    reads = series.steps / (20 * series.nodes) if recipe.with_moments else 0.1
    seen, held = run("Reading the series", list(chain(*by_block.values())), totals, solves=reads)
    arrived, by_part = iter(seen), dict(zip(moments, held, strict=True))
    return [
        (add_statistics(*[next(arrived) for _ in own]), by_part.get(part))
        for part, own in by_block.items()
    ]


def add_statistics(*by_block: ColumnStatistics) -> ColumnStatistics:
    with np.errstate(over="ignore", invalid="ignore"):
        return reduce(add, by_block)


def _reduce_block(
    *pieces: NDArray[Any], block: Block, recipe: Recipe
) -> tuple[ColumnStatistics, Moments | None]:
    length, nodes = sum(map(len, pieces)), pieces[0].shape[1]
    z = np.empty((length, nodes + recipe.basis.size))
    values, basis = z[:, :nodes], z[:, nodes:]
    np.concatenate(pieces, out=values)
    basis[:] = recipe.basis.at(block.positions())
    core = slice(block.start - block.first, block.stop - block.first)
    stretches = spans.clip(recipe.stretches, block.start, block.stop)
    used = spans.covered(stretches - block.first, length)

    # Values too large to square are reported from the statistics, by name.
    with np.errstate(over="ignore", invalid="ignore"):
        missing = infinite = unpaired = np.zeros(nodes, int)
        unknown = skipped = None
        gaps, sentinels = np.empty((0, 3), int), suspected_sentinels(values[core])
        origin: Floats = np.zeros((basis.shape[1], nodes))
        origin[0] = values.mean(axis=0)
        if not (np.isfinite(origin).all() and used[core].all()):
            unknown, runs = np.isnan(values), block.step_runs()
            missing, infinite = unknown[core].sum(0), np.isinf(values[core]).sum(0)
            unpaired = (steps_since(unknown, runs)[core] <= 1).sum(0)
            gaps = gap_spans(recipe.interpolate(values, runs)[core])
            gaps += np.array([0, block.start, block.start])
            skipped = recipe.own_gaps.fill(values, basis, runs) if recipe.own_gaps else None
            unknown = ~np.isfinite(values)
            # Skipped steps stay out, or what is constant without them would be left as rounding.
            counts = used[:, None] & ~unknown
            origin[0] = values.sum(axis=0, where=counts) / np.maximum(counts.sum(axis=0), 1)
        if recipe.origin is None:
            values -= origin[0]
        else:
            origin = recipe.origin
            values -= basis @ origin
        if unknown is not None:
            values[unknown] = 0.0

        kept = z[core] if used[core].all() else z[used]
        unknown = None if unknown is None else unknown[used]
        sums = TrendSums.of(kept[:, :nodes], kept[:, nodes:], origin, unknown)
        statistics = ColumnStatistics(missing, infinite, gaps, sentinels, sums, unpaired)
        if not (recipe.with_moments and len(block.targets)):
            return statistics, None
        moments = Moments.of(z, block.first, block.targets, recipe.lags, origin)
        if recipe.excerpt_stride:
            moments = replace(
                moments, excerpt=moments.excerpt_of(z, block.excerpt(recipe), skipped)
            )
        if skipped is not None and (gappy := skipped.any(axis=1) & block.predicted()).any():
            moments = replace(moments, gaps=moments.excerpt_of(z, gappy, skipped))
        return statistics, moments


def _statistics_of(reduced: tuple[ColumnStatistics, Moments]) -> ColumnStatistics:
    return reduced[0]


def _moments_of(reduced: tuple[ColumnStatistics, Moments]) -> Moments:
    return reduced[1]


def add_moments(*parts: Moments) -> Moments:
    with np.errstate(over="ignore", invalid="ignore"):
        return Moments.total(parts)
