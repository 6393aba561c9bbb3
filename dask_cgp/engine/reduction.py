"""One pass over the series: what is in it, and its lagged moments."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from operator import add
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dask_cgp.engine.checkpoints import identity, is_keeping, keep, recall
from dask_cgp.engine.cleaning import Block, Recipe, blocks_of
from dask_cgp.engine.execution import Handle, gather, run, share, task, tree_reduce
from dask_cgp.engine.series import Series
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.holes import hole_spans, interpolate_short_holes
from dask_cgp.numerics.moments import Moments
from dask_cgp.numerics.transforms import suspected_sentinels
from dask_cgp.numerics.trend import TrendSums


@dataclass(frozen=True)
class Survey:
    """What a pass saw, node by node."""

    missing: Ints
    infinite: Ints
    gaps: Ints  # (node, start, stop) of the holes too long to fill, cut at the blocks' ends
    sentinels: Floats  # a value that seems to mean "missing", or NaN
    sums: TrendSums

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.missing + other.missing,
            self.infinite + other.infinite,
            np.concatenate([self.gaps, other.gaps]),
            np.fmin(self.sentinels, other.sentinels),
            self.sums + other.sums,
        )


Reducer: TypeAlias = Callable[[Series, Recipe, Ints], tuple[Survey, list[Handle]]]


def reduce_series(series: Series, recipe: Recipe, cuts: Ints) -> tuple[Survey, list[Handle]]:
    """Read each chunk once. Return the survey, and the moments between successive `cuts`.

    The moments stay on the workers. They are right for every node with no gap in the stretches.
    """
    name = f"moments-{identity(recipe, cuts)}"
    if (kept := recall(name, [Survey, TrendSums, Moments])) is not None:
        return kept[0], [share(part) for part in kept[1]]
    survey, moments = _read(series, recipe, cuts)
    if is_keeping():
        keep(name, [survey, gather("Keeping the moments", moments)])
    return survey, moments


def _read(series: Series, recipe: Recipe, cuts: Ints) -> tuple[Survey, list[Handle]]:
    parts = read_parts(series, recipe, cuts, range(len(cuts) + 1))
    moments = [moments for _, moments in parts if moments is not None]
    return add_surveys([survey for survey, _ in parts]), moments


def read_parts(
    series: Series, recipe: Recipe, cuts: Ints, wanted: Iterable[int]
) -> list[tuple[Survey, Handle | None]]:
    """Reduce some of the parts between `cuts`. One with no step to predict has no moments."""
    surveys: dict[int, list[Handle]] = {part: [] for part in wanted}
    moments: dict[int, list[Handle]] = {}
    for block in blocks_of(series, recipe, cuts):
        if (part := int(np.searchsorted(cuts, block.start, "right"))) not in surveys:
            continue
        pieces = series.window(block.first, block.last)
        reduced = task(_reduce_block, *pieces, block=block, recipe=recipe)
        surveys[part].append(task(_survey_of, reduced))
        if recipe.with_moments and len(block.targets):
            moments.setdefault(part, []).append(task(_moments_of, reduced))
    totals = [tree_reduce(add_moments, part) for part in moments.values()]
    seen, held = run("Reading the series", list(chain(*surveys.values())), totals)
    arrived, by_part = iter(seen), dict(zip(moments, held, strict=True))
    return [
        (add_surveys([next(arrived) for _ in own]), by_part.get(part))
        for part, own in surveys.items()
    ]


def add_surveys(surveys: Sequence[Survey]) -> Survey:
    with np.errstate(over="ignore", invalid="ignore"):
        return reduce(add, surveys)


def _reduce_block(
    *pieces: NDArray[Any], block: Block, recipe: Recipe
) -> tuple[Survey, Moments | None]:
    length, nodes = sum(map(len, pieces)), pieces[0].shape[1]
    z = np.empty((length, nodes + recipe.basis.size))
    values, basis = z[:, :nodes], z[:, nodes:]
    np.concatenate(pieces, out=values)
    basis[:] = recipe.basis.at(block.positions())
    core = slice(block.start - block.first, block.stop - block.first)

    # Values too large to square are reported from the survey, by name.
    with np.errstate(over="ignore", invalid="ignore"):
        missing = infinite = np.zeros(nodes, int)
        gaps, sentinels = np.empty((0, 3), int), suspected_sentinels(values[core])
        origin: Floats = np.zeros((basis.shape[1], nodes))
        origin[0] = values.mean(axis=0)
        if has_holes := not np.isfinite(origin).all():
            missing, infinite = np.isnan(values[core]).sum(0), np.isinf(values[core]).sum(0)
            interpolate_short_holes(values, block.step_runs(), recipe.max_gap)
            unknown = ~np.isfinite(values)
            gaps = hole_spans(unknown[core]) + np.array([0, block.start, block.start])
            origin[0] = values.sum(axis=0, where=~unknown) / np.maximum((~unknown).sum(axis=0), 1)
        if recipe.origin is None:
            values -= origin[0]
        else:
            origin = recipe.origin
            values -= basis @ origin
        if has_holes:
            values[unknown] = 0.0

        used = spans.covered(
            spans.clip(recipe.stretches, block.start, block.stop) - block.first, length
        )
        kept = z[core] if used[core].all() else z[used]
        survey = Survey(
            missing,
            infinite,
            gaps,
            sentinels,
            TrendSums.of(kept[:, :nodes], kept[:, nodes:], origin),
        )
        if not (recipe.with_moments and len(block.targets)):
            return survey, None
        return survey, Moments.of(z, block.first, block.targets, recipe.lags, origin)


def _survey_of(reduced: tuple[Survey, Moments]) -> Survey:
    return reduced[0]


def _moments_of(reduced: tuple[Survey, Moments]) -> Moments:
    return reduced[1]


def add_moments(*parts: Moments) -> Moments:
    with np.errstate(over="ignore", invalid="ignore"):
        return Moments.total(parts)
