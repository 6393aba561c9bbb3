"""A model as plain arrays, which predict a block of steps from the steps before each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from dask_cgp.choosing.choices import Choices
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.model import USED, dynamics_of
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics
from dask_cgp.numerics.interpolation import FADE_STEPS, carry_forward, faded, steps_since
from dask_cgp.numerics.levels import LASTING_STEPS, LEVEL_WINDOWS, recent_levels
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.significance import SURE_Z
from dask_cgp.numerics.transforms import Transform
from dask_cgp.options import FitOptions, ReadOptions
from dask_cgp.prepare.last_steps import FEWEST_STEPS_TO_TREAT, SPIKE_LIMIT, LastSteps
from dask_cgp.prepare.node_transforms import transform_of
from dask_cgp.prepare.panel import Panel


def _spike_limits(model: xr.Dataset, panel: Panel, asked: Transform, columns: Ints) -> Floats:
    """Take the model's limits, widened for each node that is wilder in these data."""
    limits = model["spike_limit"].values
    if panel.series.steps < FEWEST_STEPS_TO_TREAT:  # A spike would set its own limit.
        return limits
    series = replace(panel.series, values=panel.series.values[:, columns])
    here = SPIKE_LIMIT * LastSteps.of(series, asked).usual_move
    return np.where(np.isfinite(here), np.maximum(limits, here), limits)


def _level_tolerances(model: xr.Dataset, chosen: Choices) -> Floats | None:
    """Return how far chance takes each node from its level: NaN if that is fixed for good, and
    infinite if it is for a run.
    """
    if not (chosen.run_levels or chosen.has_jumps):
        return None
    tolerances = np.full(model.sizes["node"], np.inf if chosen.run_levels else np.nan)
    if not chosen.has_jumps:
        return tolerances
    # An autoregression's means vary by its variance times (1 + carry) / (1 - carry), a step.
    variance, noise = model["scale"].values ** 2, model["own_past_variance"].values
    carry = np.sqrt((1 - noise / variance).clip(0, 1))
    spread = np.sqrt(variance * (1 + carry) / (1 - carry).clip(1 / LEVEL_WINDOWS[-1]))
    return np.where(model["jumps"].values > 0, SURE_Z * spread, tolerances)


@dataclass(frozen=True)
class Process:
    """A (step, node) block as the model sees it. No step depends on a later one."""

    levels: Floats  # transformed but not differenced, with forecasts in the gaps
    signal: Floats  # differenced and less the trend and cycles, with forecasts in the gaps
    offsets: Floats  # the signal's level so far, where runs or jumps move that
    gap_ages: Ints  # how many steps ago the signal was last seen; 0 if it is


@dataclass(frozen=True)
class Predictor:
    """A model lined up with some data's columns, which a worker can use."""

    dynamics: Dynamics
    transform: Transform
    basis: Basis
    baseline: Floats  # (basis, node)
    max_gap: int
    lead_in: int  # how many earlier steps a prediction needs
    columns: Ints  # the data's column for each node, or -1
    used: Flags
    names: np.ndarray
    repeats_last: bool  # whether a short gap holds the last value seen
    carry: Floats | None  # by which a forecast in any other gap fades; None if it stays missing
    tolerances: Floats | None  # see `_level_tolerances`
    run_levels: bool
    input_weights: Floats  # (node, input, delay), of which there may be none
    input_baseline: Floats  # (basis, input)

    @classmethod
    def of(cls, model: xr.Dataset, panel: Panel, reading: ReadOptions, columns: Ints) -> Self:
        fitted, chosen = FitOptions.preparing_like(model.attrs), Choices.of_model(model)
        degree, cycles = model.sizes["degree"] - 1, (fitted.periods, chosen.seasons, chosen.profile)
        basis = Basis(model.attrs["trend_span"], degree, *cycles)
        baseline = np.hstack([model[name].values for name in ("trend", "cycle") if name in model]).T
        used, dynamics = model["status"].values == USED, dynamics_of(model)
        asked = replace(transform_of(model), sentinels=reading.sentinels)
        limits = None if chosen.despiked is None else _spike_limits(model, panel, asked, columns)
        carry = model["carry"].values if "carry" in model else dynamics.matrices[0].diagonal()
        inputs = np.zeros((len(used), 0, 0)), np.zeros((basis.size, 0))
        if "exog_weight" in model:
            inputs = model["exog_weight"].values, model["exog_trend"].values.T
        return cls(
            dynamics,
            replace(chosen.transform(asked), spike_limits=limits),
            basis,
            baseline,
            fitted.longest_fill,
            model.attrs["lags"] + asked.differences,
            columns,
            used,
            model["node"].values,
            "carry" not in model,
            np.nan_to_num(carry).clip(-1, 1) if fitted.missing == "auto" else None,
            _level_tolerances(model, chosen),
            chosen.run_levels,
            *inputs,
        )

    @property
    def memory(self) -> int:
        """Return how many earlier steps a prediction can depend on."""
        fading = 0 if self.carry is None else FADE_STEPS + self.transform.differences
        following = 0 if self.tolerances is None else LEVEL_WINDOWS[-1] + LASTING_STEPS
        return self.lead_in + self.max_gap + fading + following

    def driven(self, inputs: Floats | None, positions: Ints, runs: Ints) -> Floats | float:
        """Return what (step, input) outside drivers add to each (step, node)."""
        if inputs is None or not self.input_weights.size:
            return 0.0
        delays = self.input_weights.shape[2]
        centred = inputs - self.basis.at(positions) @ self.input_baseline
        past = sliding_window_view(np.pad(centred, ((delays - 1, 0), (0, 0))), delays, axis=0)
        pushes = np.tensordot(past[..., ::-1], self.input_weights, ((1, 2), (1, 2)))
        if self.run_levels:  # What they have added so far is in the run's level.
            pushes -= _before(recent_levels(pushes, runs, np.array(np.inf)), runs, 0.0)
        return pushes

    def levels(self, window: np.ndarray, runs: Ints) -> Floats:
        """Return the model's nodes, transformed but not differenced. `runs` has each step's run."""
        levels = np.where(self.used, self.transform.levels(window[:, self.columns]), 0.0)
        if (infinite := np.isinf(levels).any(axis=0)).any():
            is_log = (self.transform.logarithmic & infinite).any()
            what = "Values with no finite logarithm" if is_log else "Infinite values"
            raise InputError(f"{what} in {listing(self.names[infinite])}. Replace them with NaN.")
        if (gappy := np.isnan(levels).any(axis=0)).any():
            if self.repeats_last:
                carry_forward(levels, runs, self.max_gap)
            how = (
                f"the last one seen, for up to {self.max_gap} steps. Predictions that need more "
                "are NaN"
                if self.carry is None
                else "forecasts from the last one seen, which fade to the mean"
            )
            warn(f"Missing values in {listing(self.names[gappy])} were replaced by {how}.")
        return levels

    def despiked(self, levels: Floats, runs: Ints) -> Floats:
        return self.transform.despiked(levels, np.diff(runs[:, 0]) == 0)

    def process(
        self, levels: Floats, clean: Floats, positions: Ints, runs: Ints, reach: int = FADE_STEPS
    ) -> Process:
        """Take differences from the `clean` levels, and sum them `reach` steps into a gap."""
        baseline = self.basis.at(positions) @ self.baseline
        before = _before(clean, runs, np.nan) if self.transform.differences else clean
        signal = np.where(self.used, self.transform.signal(levels, before) - baseline, 0.0)
        offsets, ages = np.zeros((2, len(signal), 1), int)
        if self.tolerances is not None:
            offsets = recent_levels(signal, runs, self.tolerances) * ~np.isnan(self.tolerances)
        if (missing := np.isnan(signal)).any():
            ages = steps_since(~missing, runs)
        if self.carry is None or not missing.any():
            return Process(levels, signal, offsets, ages)
        signal = offsets + faded(signal - offsets, self.carry, runs)
        if self.transform.differences:
            levels, since = levels.copy(), steps_since(~np.isnan(levels), runs)
            wanted = (since > 0) & (since <= reach) & (self.transform.orders > 0)
            for step in np.flatnonzero(wanted.any(axis=1)).tolist():
                last, earlier = levels[step - 1], levels[max(step - 2, 0)]
                earlier = np.where(np.isnan(earlier), last, earlier)
                forecast = self.transform.restored(signal[step] + baseline[step], last, earlier)
                levels[step] = np.where(wanted[step], forecast, levels[step])
        return Process(levels, signal, offsets, ages)

    def expected(self, process: Process, newest: Floats | None = None, skip: int = 0) -> Floats:
        """Predict the signal after the first `skip` steps. `newest` stands in for it at lag 1."""
        lags, offsets = self.dynamics.lags, np.roll(process.offsets, 1, axis=0)[skip:]
        padded = np.pad(process.signal.T, ((0, 0), (lags, 0)))
        past = [padded[:, lags - lag + skip : -lag] for lag in range(1, lags + 1)]
        if newest is not None:
            past[0] = np.roll(newest, 1, axis=0)[skip:].T
        if self.tolerances is not None:
            past = [signal - offsets.T for signal in past]
        return self.dynamics.step(past).T + offsets

    def as_columns(self, values: Floats, width: int) -> Floats:
        result = np.full((len(values), width), np.nan)
        result[:, self.columns[self.columns >= 0]] = values[:, self.columns >= 0]
        return result

    def predict_window(self, *pieces: np.ndarray, runs: Ints, positions: Ints, skip: int) -> Floats:
        """Predict all but the first `skip` steps. Any outside drivers are the last columns."""
        window = np.concatenate(pieces)
        levels = self.levels(window, runs)
        clean = self.despiked(levels, runs)
        process = as_read = self.process(clean, clean, positions, runs)
        if clean is not levels:  # Only the step after it can show a reading to be a bad one.
            as_read = self.process(levels, clean, positions, runs)
        predicted = self.expected(process, as_read.signal, skip)
        if inputs := self.input_weights.shape[1]:
            predicted += np.asarray(self.driven(window[:, -inputs:], positions, runs))[skip:]
        predicted += self.basis.at(positions[skip:]) @ self.baseline
        if self.transform.differences:
            last, earlier = np.roll(as_read.levels, 1, axis=0), np.roll(process.levels, 2, axis=0)
            predicted = self.transform.restored(predicted, last[skip:], earlier[skip:])
        predicted[(np.arange(len(window)) - runs[:, 0] < self.lead_in)[skip:]] = np.nan
        return self.as_columns(self.transform.raw(predicted), window.shape[1])


def _before(values: Floats, runs: Ints, at_start: float) -> Floats:
    """Return the values one step earlier in the same run."""
    is_start = np.arange(len(values)) <= runs[:, 0].clip(0)
    return np.where(is_start[:, None], at_start, np.roll(values, 1, axis=0))
