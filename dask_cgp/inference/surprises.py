"""What a model did not expect of some steps: their errors, and sensors that stand still."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_cgp.engine.series import Series
from dask_cgp.estimators.interface import gcv_errors
from dask_cgp.inference.predictor import Predictor
from dask_cgp.model import own_steps_of
from dask_cgp.numerics.alarms import spell_lengths
from dask_cgp.numerics.arrays import TINY, Flags, Floats, Ints
from dask_cgp.numerics.interpolation import FADE_STEPS, steps_since
from dask_cgp.numerics.propagation import start_variances
from dask_cgp.numerics.transforms import CHANGE_IN_GROWTH
from dask_cgp.stored import StoredModel
from dask_cgp.treatments.treatment import Steps


@dataclass(frozen=True)
class Surprises:
    """Tables are (step, node). Errors are NaN where a value is missing or cannot be predicted."""

    errors: Floats  # shrunk to the size of a shock, where a gap or a run's start makes them larger
    own_errors: Floats  # what a node's last value alone leaves of it
    deviations: Floats  # of the signal from its level
    still: Ints  # for how many steps the reading has not changed
    missing: Ints  # for how many it has been missing

    def __getitem__(self, steps: slice | Ints) -> Self:
        return type(self)(*(getattr(self, own.name)[steps] for own in fields(self)))


@dataclass(frozen=True)
class Judge:
    """A model that sets readings against its predictions. A worker can use it."""

    predictor: Predictor
    noise: Floats  # the variance of each node's shocks, on new data
    own_past_noise: Floats  # that of its errors if it is predicted by itself
    optimism: Floats  # by which errors on new steps are larger than those on the fitted ones

    @classmethod
    def of(cls, model: xr.Dataset, predictor: Predictor) -> Self:
        noise = (stored := StoredModel(model)).shock_variance
        optimism = np.sqrt(
            gcv_errors(np.ones(len(noise)), stored.weight_counts, own_steps_of(model))
        )
        return cls(predictor, noise, np.fmax(stored.own_past_variance, noise), optimism)

    def between(
        self, series: Series, picked: Flags | None, start: int, stop: int, lead: int
    ) -> Surprises:
        """Judge some steps on a worker, which reads so many more before them."""
        window = np.array([[max(start - lead, 0), start, stop]])
        return series.by_window("Judging the steps", _on_window, (self, picked), window)[0]

    def surprises(
        self, window: np.ndarray, positions: Ints, runs: Ints, first: int, picked: Flags | None
    ) -> Surprises:
        """Judge each step by those before it. A wild reading counts in full, unlike in a fit.

        The window starts at step `first` of some series, of which only the `picked` steps count.
        """
        predictor, steps = self.predictor, Steps.within(runs, positions)
        readings = predictor.readings(window)
        levels = predictor.pipeline.repaired(readings, steps, causally=True)
        predicted, process = predictor.one_step(
            levels, predictor.drivers_in(window), positions, runs
        )
        errors, orders = levels - predicted, predictor.transform.orders
        if np.any(is_share := predictor.transform.codes == CHANGE_IN_GROWTH):
            errors = np.where(is_share, errors / np.abs(steps.before(levels)).clip(TINY), errors)
        errors /= np.sqrt(self._inflation(levels, steps.depths, runs))
        counts = predictor.used & (True if picked is None else picked[first:][: len(window), None])
        errors[(steps.depths[:, None] < np.maximum(orders, 1)) | ~counts] = np.nan

        deviations = np.nan_to_num(process.signal - steps.before(process.offsets * 1.0, 0.0))
        carry = 0.0 if predictor.carry is None else predictor.carry
        own_errors = deviations - carry * steps.before(deviations, 0.0)
        is_still = readings == steps.before(readings)
        spells = (spell_lengths(own & counts) for own in (is_still, np.isnan(readings)))
        return Surprises(errors, own_errors, deviations, *spells)

    def _inflation(self, levels: Floats, depths: Ints, runs: Ints) -> Floats:
        """Return an error's variance over a shock's."""
        predictor, inflation = self.predictor, np.ones(levels.shape)
        early = np.flatnonzero(depths < predictor.dynamics.lags)
        added = start_variances(predictor.dynamics, predictor.scale) / self.noise
        inflation[early] += added[depths[early]]
        if predictor.carry is not None and np.isnan(levels).any():
            kept = np.where(predictor.transform.orders > 0, 1.0, predictor.carry**2)
            # Each shock that went unseen is still there, by the share that the node keeps.
            by_age = np.cumsum(kept ** np.arange(FADE_STEPS + 1)[:, None], axis=0) - 1
            ages = steps_since(~np.isnan(levels), runs).clip(max=FADE_STEPS)
            inflation[1:] += np.take_along_axis(by_age, ages[:-1], axis=0)
        return inflation


def _on_window(
    given: tuple[Judge, Flags | None], values: np.ndarray, skip: int, **frame: Any
) -> Surprises:
    return given[0].surprises(values, picked=given[1], **frame)[skip:]
