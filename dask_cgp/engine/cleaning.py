"""Blocks of time, with holes filled and the trend's basis beside them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_cgp.engine.execution import Handle, share, task
from dask_cgp.engine.folds import Folds
from dask_cgp.engine.series import Series
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.holes import interpolate_short_holes
from dask_cgp.numerics.sheets import kept
from dask_cgp.numerics.time_blocks import TimeBlock
from dask_cgp.numerics.trend import Basis


@dataclass(frozen=True)
class Recipe:
    """How a pass treats the series."""

    lags: int
    basis: Basis
    max_gap: int
    stretches: Ints  # the steps to use; no lag leaves its stretch
    with_moments: bool = True  # or only the survey
    bridged: bool = False  # long holes have been filled, which makes it another series
    origin: Floats | None = None  # a known trend to take off first

    @property
    def halo(self) -> int:
        """Return how far beyond some steps their sums can depend on the values."""
        return self.lags + self.max_gap + 1


@dataclass(frozen=True)
class Normalisation:
    """Which nodes take part, and what is taken off and divided out of each."""

    used: Ints
    trend: Floats  # (basis, every node)
    scale: Floats  # (used node,)


@dataclass(frozen=True)
class Block:
    first: int  # where the halo starts
    start: int
    stop: int
    last: int  # where the halo stops
    runs: Ints
    jumps: Ints  # (step, position) wherever the position does not just count on
    targets: Ints  # the steps to predict

    def step_runs(self) -> Ints:
        """Return each step's run, counting steps from the halo's start."""
        return spans.enclosing(self.runs, np.arange(self.first, self.last)) - self.first

    def positions(self) -> Ints:
        steps = np.arange(self.first, self.last)
        step, position = self.jumps[np.searchsorted(self.jumps[:, 0], steps, "right") - 1].T
        return position + steps - step


def blocks_of(series: Series, recipe: Recipe, cuts: Ints) -> Iterator[Block]:
    targets = spans.predictable(recipe.stretches, recipe.lags)
    for start, stop in series.blocks(cuts):
        # A hole must be seen to its end, or to past `max_gap`, before it can be judged.
        first = max(start - recipe.halo, 0)
        last = min(stop + recipe.max_gap + 1, series.steps)
        own = spans.clip(targets, start, stop)
        positions = series.positions[first:last]
        places = np.flatnonzero(np.diff(positions, prepend=positions[0]) != 1)
        jumps = np.column_stack([first + places, positions[places]])
        yield Block(first, start, stop, last, spans.clip(series.runs, first, last), jumps, own)


@dataclass(frozen=True)
class CleanSeries:
    """The series as a problem sees them, for work that the moments cannot answer."""

    series: Series
    recipe: Recipe
    normalisation: Normalisation

    def time_blocks(self, timeline: Folds, folder: str | None = None) -> list[list[Handle]]:
        """Return `TimeBlock`s for each part of the timeline, in files if given a folder."""
        shared = share((self.recipe, self.normalisation))
        parts: list[list[Handle]] = [[] for _ in timeline.parts]
        for block in blocks_of(self.series, self.recipe, timeline.cuts):
            for part, targets in zip(parts, timeline.parts, strict=True):
                if len(own := spans.clip(targets, block.start, block.stop)):
                    pieces = self.series.window(block.first, block.last)
                    plain = {"block": replace(block, targets=own), "folder": folder}
                    part.append(task(_time_block, shared, *pieces, **plain))
        return parts


def _clean(values: Floats, block: Block, recipe: Recipe, normalisation: Normalisation) -> Floats:
    """Return the used nodes of a (step, node) block, filled, detrended and scaled."""
    values = values[:, normalisation.used].astype(float, copy=False)
    if np.isnan(values.sum()):
        interpolate_short_holes(values, block.step_runs(), recipe.max_gap)
    values -= recipe.basis.at(block.positions()) @ normalisation.trend[:, normalisation.used]
    values /= normalisation.scale
    return values


def _time_block(
    given: tuple[Recipe, Normalisation], *pieces: NDArray[Any], block: Block, folder: str | None
) -> TimeBlock:
    values = _clean(np.concatenate(pieces), block, *given)
    steps = np.flatnonzero(spans.covered(block.targets - block.first, len(values)))
    start, stop = steps[0] - given[0].lags, steps[-1] + 1
    # Long holes lie outside the predicted steps and their lead-ins, but must not spread NaN.
    values = np.nan_to_num(values[start:stop], copy=False)
    return TimeBlock(kept(values.T, folder), steps - start)
