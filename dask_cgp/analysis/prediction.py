"""One-step-ahead prediction."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.alignment import match_nodes, open_like, trend_positions
from dask_cgp.engine.execution import lazy_array, share, task
from dask_cgp.engine.series import BLOCK_VALUES, Series
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.io.frames import time_column
from dask_cgp.io.sources import Data, as_runs
from dask_cgp.model import USED, check_model, dynamics_of
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.dynamics import Dynamics
from dask_cgp.numerics.holes import carry_forward
from dask_cgp.numerics.trend import trend_basis
from dask_cgp.prepare.panel import Panel


def predict(
    model: xr.Dataset,
    data: Data,
    *,
    variable: Hashable | None = None,
    time: Hashable | None = None,
    trial: Hashable | None = None,
) -> Any:
    """Predict each step of `data` from the steps before it.

    The result is labelled and shaped like `data`: a DataFrame for a DataFrame, an array for an
    array, a list for a list of runs, and otherwise a DataArray, lazy if the data are. The first
    `lags` steps of each run are NaN. Nodes are matched to the model by label.

    A missing value is replaced by the node's last one for up to `max_gap` steps, since
    interpolating would look ahead. Predictions that need a value in a longer hole are NaN.
    """
    panel, predicted = predicted_values(model, data, variable, time, trial)
    runs = as_runs(data)
    results = [_like(run, array) for run, array in zip(runs, panel.restore(predicted), strict=True)]
    return results[0] if runs[0] is data else results


def predicted_values(
    model: xr.Dataset,
    data: Data,
    variable: Hashable | None = None,
    time: Hashable | None = None,
    trial: Hashable | None = None,
) -> tuple[Panel, Any]:
    """Return the data as a panel, and the (step, node) predictions of its values."""
    check_model(model)
    panel = open_like(model, data, variable=variable, time=time, trial=trial)
    predictor = _Predictor(
        dynamics_of(model),
        match_nodes(model, panel),
        model["status"].values == USED,
        model["node"].values,
        model["trend"].values.T,
        model.attrs["trend_span"],
        model.attrs.get("options", {}).get("max_gap", 0),
    )
    return panel, _predict_series(predictor, panel.series, trend_positions(model, panel))


@dataclass(frozen=True)
class _Predictor:
    dynamics: Dynamics
    columns: Ints
    used: Flags
    names: np.ndarray
    trend: Floats
    trend_span: int
    max_gap: int

    def predict_window(
        self, *pieces: np.ndarray, runs: Ints, positions: Floats, skip: int
    ) -> Floats:
        """Predict all but the first `skip` steps. `runs` gives each step's run in the window."""
        lags, window = self.dynamics.lags, np.concatenate(pieces, dtype=float)
        values = np.where(self.used, window[:, self.columns], 0.0)
        self._mend(values, runs)
        trend = trend_basis(positions, self.trend_span, len(self.trend) - 1) @ self.trend
        signal = np.zeros((len(self.used), lags + len(values)))
        signal[self.used, lags:] = (values - trend).T[self.used]
        past = np.stack([signal[:, lags + skip - lag : -lag] for lag in range(1, lags + 1)])
        predicted = self.dynamics.step(past).T + trend[skip:]
        predicted[(np.arange(len(values)) - runs[:, 0] < lags)[skip:]] = np.nan
        result = np.full((len(predicted), window.shape[1]), np.nan)
        result[:, self.columns[self.columns >= 0]] = predicted[:, self.columns >= 0]
        return result

    def _mend(self, values: Floats, runs: Ints) -> None:
        if (infinite := np.isinf(values).any(axis=0)).any():
            raise InputError(
                f"Infinite values in {listing(self.names[infinite])}. Replace them with NaN."
            )
        if (holey := np.isnan(values).any(axis=0)).any():
            carry_forward(values, runs, self.max_gap)
            warn(
                f"Missing values in {listing(self.names[holey])} were replaced by the last one "
                f"seen, for up to {self.max_gap} steps. Predictions that need more are NaN."
            )


def _predict_series(predictor: _Predictor, series: Series, positions: Floats) -> Any:
    halo = predictor.dynamics.lags + predictor.max_gap
    windows: list[tuple[int, int, dict[str, Any]]] = []
    for start, stop in series.blocks(longest=max(BLOCK_VALUES // series.nodes, 4 * halo)):
        first = max(start - halo, 0)
        runs = spans.enclosing(series.runs, np.arange(first, stop)) - first
        windows.append(
            (first, stop, {"runs": runs, "positions": positions[first:stop], "skip": start - first})
        )
    if isinstance(series.values, np.ndarray):
        return np.concatenate(
            [
                predictor.predict_window(series.values[first:stop], **frame)
                for first, stop, frame in windows
            ]
        )
    shared = share(predictor)
    return da.concatenate(
        [
            lazy_array(
                task(_Predictor.predict_window, shared, *series.window(first, stop), **frame),
                (stop - first - frame["skip"], series.nodes),
            )
            for first, stop, frame in windows
        ]
    )


def _like(original: Any, array: xr.DataArray) -> Any:
    if isinstance(original, pd.DataFrame):
        if array.shape == original.shape:
            return pd.DataFrame(array.values, original.index, original.columns)
        column = time_column(original, array.dims[0] if array.dims[0] in original else None)
        result = pd.DataFrame(array.values, original.index, original.columns.drop(column))
        result.insert(original.columns.get_loc(column), column, original[column])
        return result
    return array.data if isinstance(original, np.ndarray | da.Array | list | tuple) else array
