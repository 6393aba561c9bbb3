"""The wide route: the lagged problem answered from the series. Nothing here grows as N squared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import gather_kept, identity
from dask_cgp.engine.cleaning import CleanSeries
from dask_cgp.engine.execution import Handle, hold, run, share, task, total
from dask_cgp.engine.folds import Folds
from dask_cgp.engine.rows import Rows
from dask_cgp.engine.scratch import Scratch
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.clipping import Clipping
from dask_cgp.numerics.dynamics import Dynamics
from dask_cgp.numerics.linearisation import Linearisation
from dask_cgp.numerics.terms import TermProducts
from dask_cgp.numerics.time_blocks import TimeBlock, lagged_design, linear_design

RESIDUAL_VALUES = 2**21


def rows_at_once(steps: int) -> int:
    """Return a block's rows: enough to keep BLAS busy, if their residuals are not too long."""
    return int(np.clip(RESIDUAL_VALUES // steps, 16, 512))


@dataclass(frozen=True)
class WideProblem:
    """A `LaggedProblem` whose clean series are on the workers, or in files they share."""

    parts: Sequence[Sequence[Handle]]  # the `TimeBlock`s of each part of `timeline`
    timeline: Folds
    nodes: int
    lags: int
    name: str  # the identity of the data and of what was done to them, for checkpoints
    scratch: Scratch | None

    @classmethod
    def of(cls, series: CleanSeries, timeline: Folds, name: str, scratch: Scratch | None) -> Self:
        parts = series.time_blocks(timeline, scratch.path if scratch else None)
        held = iter(hold("Cleaning the series", [block for part in parts for block in part]))
        parts = [[next(held) for _ in part] for part in parts]
        return cls(
            parts, timeline, len(series.normalisation.used), series.recipe.lags, name, scratch
        )

    @property
    def steps(self) -> int:
        return self.timeline.steps

    def regression(self) -> Rows:
        spread = np.sqrt(self.own_products().diagonal(0, 1, 2).T[1:].copy())
        scratch, folder = self._fresh_scratch()
        design = task(lagged_design, share(spread), *self._blocks, folder=folder)
        return Rows(design, self.nodes, self.name, rows_at_once(self.steps), scratch)

    def linearised(self, point: Linearisation) -> Rows:
        (scratch, folder), shared = self._fresh_scratch(), share(point)
        blocks = [task(TimeBlock.linearised, b, shared, folder=folder) for b in self._blocks]
        name, design = identity(self.name, point), task(linear_design, *blocks, folder=folder)
        return Rows(design, self.nodes, name, rows_at_once(self.steps), scratch)

    def own_products(self) -> Floats:
        return self._own_products

    def folds(self) -> list[tuple[Self, Self]]:
        return [(self._of(train), self._of(test)) for train, test in self.timeline.splits()]

    def up_to(self, lags: int) -> Self:
        return replace(self, lags=lags, name=identity(self.name, lags))

    def moments(self) -> Handle:
        raise AssertionError("The plan keeps methods that need the moments off the wide route.")

    def clipped(self, dynamics: Dynamics, thresholds: Floats) -> tuple[Self, Clipping]:
        (scratch, folder), shared = self._fresh_scratch(), share((dynamics, thresholds))
        plain = {"total_steps": self.steps, "folder": folder}
        pairs = [task(TimeBlock.clipped, block, shared, **plain) for block in self._blocks]
        blocks, clippings = ([task(_pick, pair, place=place) for pair in pairs] for place in (0, 1))
        (clipping,), blocks = run("Clipping outliers", [total(clippings)], blocks)
        name = identity(self.name, dynamics, thresholds)
        return replace(self, parts=[blocks], name=name, scratch=scratch), clipping

    def fingerprints(self) -> Floats:
        parts = [task(TimeBlock.fingerprints, b, seed=seed) for seed, b in enumerate(self._blocks)]
        return self._mean("Comparing series", parts)

    def term_products(self, adjacency: csr_array) -> TermProducts:
        shared = share(adjacency)
        parts = [task(TimeBlock.term_products, b, shared, lags=self.lags) for b in self._blocks]
        return TermProducts.from_upper(self._mean("Fitting the filters", parts, adjacency))

    @property
    def _blocks(self) -> list[Handle]:
        return [block for part in self.parts for block in part]

    @cached_property
    def _own_products(self) -> Floats:
        parts = [task(TimeBlock.own_products, block, lags=self.lags) for block in self._blocks]
        return self._mean("Measuring series", parts)

    def _fresh_scratch(self) -> tuple[Scratch | None, str | None]:
        """Return a folder that lasts only as long as what is made in it, and its path."""
        scratch = self.scratch and Scratch(self.scratch)
        return scratch, scratch.path if scratch else None

    def _mean(self, label: str, parts: Sequence[Handle], *inputs: Any) -> Floats:
        name = f"sums-{identity(self.name, label, *inputs)}"
        return gather_kept(label, [total(parts)], [name])[0] / self.steps

    def _of(self, places: list[int]) -> Self:
        parts, timeline = [self.parts[place] for place in places], self.timeline.of_parts(places)
        return replace(self, parts=parts, timeline=timeline, name=identity(self.name, places))


def _pick(pair: tuple[Any, Any], place: int) -> Any:
    return pair[place]
