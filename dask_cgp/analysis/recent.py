"""The last steps of some data, as the process that a model describes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_cgp.analysis.alignment import open_like, trend_positions
from dask_cgp.analysis.predictor import Predictor
from dask_cgp.io.sources import Data
from dask_cgp.model import check_model
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.prepare.panel import Panel

MOST_VALUES = 2**24


@dataclass(frozen=True)
class Recent:
    panel: Panel
    predictor: Predictor
    levels: Floats  # (step, node)
    signal: Floats  # (step, node)
    positions: Ints
    depth: Ints  # how many steps of its own run come before each

    @classmethod
    def of(cls, model: xr.Dataset, data: Data, reading: dict[str, Any], steps: int) -> Self:
        """Read up to `steps` steps, or fewer of very many nodes."""
        check_model(model)
        panel, options = open_like(model, data, reading)
        predictor, series = Predictor.of(model, panel, options), panel.series
        count = min(steps, MOST_VALUES // series.nodes) + predictor.lead_in + predictor.max_gap
        first = max(series.steps - count, 0)
        runs = spans.enclosing(series.runs, np.arange(first, series.steps)) - first
        levels = predictor.levels(np.asarray(series.values[first:]), runs)
        positions = trend_positions(model, panel)[first:]
        depth = np.arange(len(runs)) - runs[:, 0].clip(0)
        return cls(panel, predictor, levels, predictor.signal(levels, positions), positions, depth)

    def stack(self) -> Floats:
        """Return (lag 0..M, node, step) signals at the steps where all of them are known."""
        steps = np.flatnonzero(self.depth >= self.predictor.lead_in)
        lags = self.predictor.dynamics.lags
        known = ~np.isnan(self.signal.sum(axis=1))
        steps = steps[np.all([known[steps - lag] for lag in range(lags + 1)], axis=0)]
        return np.stack([self.signal[steps - lag].T for lag in range(lags + 1)])

    def residuals(self, stack: Floats) -> Floats:
        return stack[0] - self.predictor.dynamics.step(stack[1:]) if stack.size else stack[0]
