"""A model as plain arrays, which predict a block of steps from the steps before each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from dask_cgp.errors import InputError, listing, warn
from dask_cgp.model import dynamics_of
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics
from dask_cgp.numerics.interpolation import FADE_STEPS, carry_forward, faded, steps_since
from dask_cgp.numerics.levels import LASTING_STEPS, LEVEL_WINDOWS, recent_levels
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.propagation import run_through_gaps
from dask_cgp.numerics.transforms import Transform
from dask_cgp.options import ReadOptions
from dask_cgp.stored import StoredModel
from dask_cgp.treatments.pipeline import Pipeline
from dask_cgp.treatments.run_levels import RunLevels
from dask_cgp.treatments.treatment import Steps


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
    pipeline: Pipeline
    basis: Basis
    baseline: Floats  # (basis, node)
    max_gap: int
    lead_in: int  # how many earlier steps a prediction needs
    columns: Ints  # the data's column for each node, or -1
    used: Flags
    names: np.ndarray
    repeats_last: bool  # whether a short gap holds the last value seen
    carry: Floats | None  # by which a forecast in any other gap fades; None if it stays missing
    runs_through_gaps: bool  # whether the whole model then improves on that forecast
    scale: Floats  # of the signal
    tolerances: Floats | None  # see `Treatment.level_tolerances`; None if no level moves
    input_weights: Floats  # (node, input, delay), of which there may be none
    input_baseline: Floats  # (basis, input)

    @classmethod
    def of(cls, model: xr.Dataset, reading: ReadOptions, columns: Ints) -> Self:
        stored = StoredModel(model)
        asked, fitted = (
            replace(stored.pipeline.asked, sentinels=reading.sentinels),
            stored.preparation,
        )
        inputs = np.zeros((len(columns), 0, 0)), np.zeros((stored.basis.size, 0))
        if stored.has_drivers:
            inputs = model["exog_weight"].values, model["exog_trend"].values.T
        return cls(
            dynamics_of(model),
            replace(stored.pipeline, asked=asked),
            stored.basis,
            stored.baseline,
            fitted.longest_fill,
            model.attrs["lags"] + asked.differences,
            columns,
            stored.used,
            model["node"].values,
            stored.repeats_last_value,
            stored.carry if fitted.missing == "auto" else None,
            stored.runs_through_gaps,
            stored.signal_scale,
            stored.pipeline.level_tolerances(model),
            *inputs,
        )

    @property
    def transform(self) -> Transform:
        return self.pipeline.transform

    @property
    def has_run_levels(self) -> bool:
        return self.pipeline.get(RunLevels) is not None

    @property
    def memory(self) -> int:
        """Return how many earlier steps a prediction can depend on."""
        fading = 0 if self.carry is None else FADE_STEPS + self.transform.differences
        if self.runs_through_gaps:  # A run starts two stretches back, and its changes are summed.
            fading += 3 * FADE_STEPS + self.lead_in
        following = 0 if self.tolerances is None else LEVEL_WINDOWS[-1] + LASTING_STEPS
        treating = sum(own.memory for own in self.pipeline)
        return self.lead_in + self.max_gap + fading + following + treating

    def curves(self, positions: Ints) -> Floats:
        """Return the (step, node) trend and cycles, and all else that was taken off the signal."""
        return self.pipeline.invert(self.basis.at(positions) @ self.baseline, positions)

    def pushes(self, inputs: Floats, positions: Ints, runs: Ints) -> Floats:
        """Return the (step, node) effects of (step, input) outside drivers, within each run."""
        delays = self.input_weights.shape[2]
        centred = inputs - self.basis.at(positions) @ self.input_baseline
        past = sliding_window_view(np.pad(centred, ((delays - 1, 0), (0, 0))), delays, axis=0)
        in_run = np.arange(delays) <= (np.arange(len(runs)) - runs[:, 0])[:, None]
        return np.tensordot(past[..., ::-1] * in_run[:, None], self.input_weights, ((1, 2), (1, 2)))

    def driven(self, inputs: Floats | None, positions: Ints, runs: Ints) -> Floats | float:
        """Return what outside drivers add to each (step, node) of the signal."""
        if inputs is None or not self.input_weights.size:
            return 0.0
        pushes = self.pushes(inputs, positions, runs)
        if self.has_run_levels:  # What they have added so far is in the run's level.
            so_far = recent_levels(pushes, runs, np.array(np.inf))
            pushes -= Steps.within(runs, positions).before(so_far, 0.0)
        return pushes

    def readings(self, window: np.ndarray) -> Floats:
        """Return the model's nodes, after any logarithm. Those that it did not use are 0."""
        levels = np.where(self.used, self.transform.levels(window[:, self.columns]), 0.0)
        if (infinite := np.isinf(levels).any(axis=0)).any():
            is_log = (self.transform.logarithmic & infinite).any()
            what = "Values with no finite logarithm" if is_log else "Infinite values"
            raise InputError(f"{what} in {listing(self.names[infinite])}. Replace them with NaN.")
        return levels

    def drivers_in(self, window: np.ndarray) -> Floats | None:
        """Return the outside drivers, which are a window's last columns."""
        return window[:, -count:] if (count := self.input_weights.shape[1]) else None

    def levels(self, window: np.ndarray, positions: Ints, runs: Ints) -> Floats:
        """Return the `readings` as the treatments leave them. `runs` has each step's run."""
        steps = Steps.within(runs, positions)
        levels = self.pipeline.repaired(self.readings(window), steps, causally=True)
        if (gappy := np.isnan(levels).any(axis=0)).any():
            if self.repeats_last:
                carry_forward(levels, runs, self.max_gap)
            how = "the model's forecasts of them"
            if self.carry is None:
                how = (
                    f"the last one seen, for up to {self.max_gap} steps. Predictions that need "
                    "more are NaN"
                )
            elif not self.runs_through_gaps:
                how = (
                    "forecasts from the last one seen, which fade to the mean. A model that is "
                    "fitted again also carries other nodes' influence through them"
                )
            warn(f"Missing values in {listing(self.names[gappy])} were replaced by {how}.")
        return levels

    def process(
        self,
        levels: Floats,
        revised: Floats,
        positions: Ints,
        runs: Ints,
        driven: Floats | float = 0.0,
        reach: int = FADE_STEPS,
    ) -> Process:
        """Return the process that ends at each step in its `levels`, after the `revised` ones.

        `driven` is what outside drivers add. Differences are summed up to `reach` steps into a gap.
        """
        steps = Steps.within(runs, positions)
        baseline: Floats = self.basis.at(positions) @ self.baseline

        def signal_of(own: Floats) -> Floats:
            return np.where(self.used, self.pipeline.signal(own, steps, revised) - baseline, 0.0)

        signal = signal_of(levels)
        offsets, ages = np.zeros((2, len(signal), 1), int)
        if self.tolerances is not None:
            past, newest = (signal, None) if revised is levels else (signal_of(revised), signal)
            offsets = recent_levels(past, runs, self.tolerances, newest) * ~np.isnan(
                self.tolerances
            )
        if (missing := np.isnan(signal)).any():
            ages = steps_since(~missing, runs)
        if self.carry is None or not missing.any():
            return Process(levels, signal, offsets, ages)
        filled = faded(signal - offsets, self.carry, runs)
        is_gap = missing & (steps.depths[:, None] >= self.transform.orders)
        if self.runs_through_gaps and is_gap.any():
            given = np.broadcast_to(driven, signal.shape), self.scale, positions, steps.depths
            filled = run_through_gaps(self.dynamics, filled, is_gap, *given)
        signal = offsets + filled
        if self.transform.differences:
            baseline = self.pipeline.invert(baseline, positions)
            levels, since = levels.copy(), steps_since(~np.isnan(levels), runs)
            wanted = (since > 0) & (since <= reach) & (self.transform.orders > 0)
            for step in np.flatnonzero(wanted.any(axis=1)).tolist():
                last, earlier = levels[step - 1], levels[max(step - 2, 0)]
                earlier = np.where(np.isnan(earlier), last, earlier)
                forecast = self.transform.restored(signal[step] + baseline[step], last, earlier)
                levels[step] = np.where(wanted[step], forecast, levels[step])
        return Process(levels, signal, offsets, ages)

    def expected(
        self, process: Process, newest: Process | None = None, depths: Ints | None = None
    ) -> Floats:
        """Predict the signal. `newest` stands in for it at lag 1.

        Given each step's depth in its run, the steps before a run count as at their mean.
        """
        lags, offsets = self.dynamics.lags, np.roll((newest or process).offsets, 1, axis=0)
        padded = np.pad(process.signal.T, ((0, 0), (lags, 0)))
        past = [padded[:, lags - lag : -lag] for lag in range(1, lags + 1)]
        if newest is not None:
            past[0] = np.roll(newest.signal, 1, axis=0).T
        if self.tolerances is not None:
            past = [signal - offsets.T for signal in past]
        predicted = self.dynamics.step(past)
        if depths is not None:
            early = np.flatnonzero(depths < lags)
            known = [signal[:, early] * (depths[early] > back) for back, signal in enumerate(past)]
            predicted[:, early] = self.dynamics.step(known)
        return predicted.T + offsets

    def one_step(
        self, levels: Floats, inputs: Floats | None, positions: Ints, runs: Ints
    ) -> tuple[Floats, Process]:
        """Return each step's predicted levels, and the process as it stood at each."""
        steps, driven = Steps.within(runs, positions), self.driven(inputs, positions, runs)
        revised = self.pipeline.revised(levels, steps, causally=True)
        process = as_read = self.process(revised, revised, positions, runs, driven)
        if revised is not levels:  # The step that is predicted may not revise the one before it.
            as_read = self.process(levels, revised, positions, runs, driven)
        predicted = self.expected(process, as_read, steps.depths) + driven + self.curves(positions)
        if self.transform.differences:
            last, earlier = np.roll(as_read.levels, 1, axis=0), np.roll(process.levels, 2, axis=0)
            predicted = self.transform.restored(predicted, last, earlier)
        return predicted, as_read

    def as_columns(self, values: Floats, width: int) -> Floats:
        result = np.full((len(values), width), np.nan)
        result[:, self.columns[self.columns >= 0]] = values[:, self.columns >= 0]
        return result

    def predict_window(self, *pieces: np.ndarray, runs: Ints, positions: Ints, skip: int) -> Floats:
        """Predict all but the first `skip` steps. Any outside drivers are the last columns."""
        window = np.concatenate(pieces)
        levels = self.levels(window, positions, runs)
        predicted = self.one_step(levels, self.drivers_in(window), positions, runs)[0]
        predicted[np.arange(len(window)) - runs[:, 0] < self.lead_in] = np.nan
        return self.as_columns(self.transform.raw(predicted[skip:]), window.shape[1])
