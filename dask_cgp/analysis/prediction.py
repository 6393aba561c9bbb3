"""One-step-ahead prediction."""

import warnings
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.alignment import open_like, trend_positions
from dask_cgp.analysis.predictor import Predictor
from dask_cgp.engine.execution import lazy_array, share, task
from dask_cgp.engine.series import BLOCK_VALUES
from dask_cgp.errors import FitWarning
from dask_cgp.io.sources import Data, as_runs
from dask_cgp.io.tables.reading import like_frame
from dask_cgp.model import check_model
from dask_cgp.numerics import spans
from dask_cgp.options import ReadOptions
from dask_cgp.prepare.panel import Panel


def predict(model: xr.Dataset, data: Data, **reading: Any) -> Any:
    """Predict each step of `data` from the steps before it.

    The result is labelled and shaped like `data`: a DataFrame for a DataFrame, an array for an
    array, a list for a list of runs, and otherwise a DataArray, lazy if the data are. It is in the
    data's own units, whatever was done to them for the fit. The first `lags` steps of each run are
    NaN, and one more if differences were fitted. Nodes are matched to the model by label, and
    `reading` takes the options of `fit` that say how to read the data.

    A missing value is replaced by the node's last one for up to `max_gap` steps, since
    interpolating would look ahead. Predictions that need a value in a longer hole are NaN.
    """
    check_model(model)
    panel, options = open_like(model, data, reading)
    arrays, runs = panel.restore(predicted_values(model, panel, options)), as_runs(data)
    results = [_like(run, array, options) for run, array in zip(runs, arrays, strict=True)]
    return results[0] if runs[0] is data else results


def predicted_values(model: xr.Dataset, panel: Panel, options: ReadOptions) -> Any:
    """Return the (step, node) predictions of the panel's values."""
    predictor, series = Predictor.of(model, panel, options), panel.series
    positions, halo = trend_positions(model, panel), predictor.lead_in + predictor.max_gap
    shared = None if isinstance(series.values, np.ndarray) else share(predictor)
    parts: list[Any] = []
    for start, stop in series.blocks(longest=max(BLOCK_VALUES // series.nodes, 4 * halo)):
        first = max(start - halo, 0)
        runs = spans.enclosing(series.runs, np.arange(first, stop)) - first
        frame: dict[str, Any] = {
            "runs": runs,
            "positions": positions[first:stop],
            "skip": start - first,
        }
        if shared is None:
            parts.append(predictor.predict_window(series.values[first:stop], **frame))
        else:
            block = task(Predictor.predict_window, shared, *series.window(first, stop), **frame)
            parts.append(lazy_array(block, (stop - start, series.nodes)))
    return (np if shared is None else da).concatenate(parts)


def _like(original: Any, array: xr.DataArray, options: ReadOptions) -> Any:
    if isinstance(original, pd.DataFrame):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # They were given at the first reading.
            return like_frame(original, array.values, options)
    return array.data if isinstance(original, np.ndarray | da.Array | list | tuple) else array
