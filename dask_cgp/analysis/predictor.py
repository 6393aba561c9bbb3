"""A model lined up with some data's columns, as plain arrays that a worker can use."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from dask_cgp.analysis.alignment import match_nodes
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.model import USED, baseline_of, dynamics_of
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.dynamics import Dynamics
from dask_cgp.numerics.holes import carry_forward
from dask_cgp.numerics.transforms import Transform, changes
from dask_cgp.numerics.trend import Basis
from dask_cgp.options import FitOptions, ReadOptions
from dask_cgp.prepare.panel import Panel


@dataclass(frozen=True)
class Predictor:
    dynamics: Dynamics
    transform: Transform
    basis: Basis
    baseline: Floats  # (basis, node)
    max_gap: int
    columns: Ints  # the data's column for each node, or -1
    used: Flags
    names: np.ndarray

    @classmethod
    def of(cls, model: xr.Dataset, panel: Panel, reading: ReadOptions) -> Self:
        fitted = FitOptions.preparing_like(model.attrs)
        transform = Transform(fitted.transform, reading.sentinels)
        basis, baseline = baseline_of(model)
        used, names = model["status"].values == USED, model["node"].values
        columns, max_gap = match_nodes(model, panel), fitted.longest_fill
        return cls(dynamics_of(model), transform, basis, baseline, max_gap, columns, used, names)

    @property
    def lead_in(self) -> int:
        """Return how many earlier steps a prediction needs."""
        return self.dynamics.lags + self.transform.differences

    def levels(self, window: np.ndarray, runs: Ints) -> Floats:
        """Return the model's nodes, transformed but not differenced, with short holes carried over.

        `runs` gives each step's run in the window.
        """
        levels = np.where(self.used, self.transform.levels(window[:, self.columns]), 0.0)
        if (infinite := np.isinf(levels).any(axis=0)).any():
            what = (
                "Values with no finite logarithm"
                if self.transform.logarithmic
                else "Infinite values"
            )
            raise InputError(f"{what} in {listing(self.names[infinite])}. Replace them with NaN.")
        if (holey := np.isnan(levels).any(axis=0)).any():
            carry_forward(levels, runs, self.max_gap)
            warn(
                f"Missing values in {listing(self.names[holey])} were replaced by the last one "
                f"seen, for up to {self.max_gap} steps. Predictions that need more are NaN."
            )
        return levels

    def signal(self, levels: Floats, positions: Ints) -> Floats:
        """Return the (step, node) process that the model describes."""
        if self.transform.differences:
            levels = np.concatenate([np.zeros_like(levels[:1]), changes(levels)])
        return np.where(self.used, levels - self.basis.at(positions) @ self.baseline, 0.0)

    def as_columns(self, values: Floats, width: int) -> Floats:
        result = np.full((len(values), width), np.nan)
        result[:, self.columns[self.columns >= 0]] = values[:, self.columns >= 0]
        return result

    def predict_window(self, *pieces: np.ndarray, runs: Ints, positions: Ints, skip: int) -> Floats:
        """Predict all but the first `skip` steps."""
        lags, window = self.dynamics.lags, np.concatenate(pieces)
        levels = self.levels(window, runs)
        signal = np.pad(self.signal(levels, positions).T, ((0, 0), (lags, 0)))
        past = np.stack([signal[:, lags + skip - lag : -lag] for lag in range(1, lags + 1)])
        predicted = self.dynamics.step(past).T + self.basis.at(positions[skip:]) @ self.baseline
        if self.transform.differences:
            predicted += np.roll(levels, 1, axis=0)[skip:]
        predicted[(np.arange(len(window)) - runs[:, 0] < self.lead_in)[skip:]] = np.nan
        return self.as_columns(self.transform.raw(predicted), window.shape[1])
