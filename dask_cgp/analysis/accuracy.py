"""How good a model is, against a true one or against data."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.graph import edges
from dask_cgp.analysis.new_data import open_like
from dask_cgp.analysis.prediction import predicted_values
from dask_cgp.errors import InputError
from dask_cgp.io.sources import Data
from dask_cgp.keywords import StepKeywords
from dask_cgp.model import adjacency_of, check_model, is_polynomial, pairs_of
from dask_cgp.prepare.dimensions import node_identities


def score(
    model: xr.Dataset,
    truth: xr.Dataset | None = None,
    data: Data | None = None,
    *,
    fdr: float | None = None,
    exog: Any = None,
    **reading: Unpack[StepKeywords],
) -> dict[str, float]:
    """Return the paper's measures of a model, as far as what is given allows.

    Self-loops count as parameters and in `a_error`, but not as edges.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    truth : xarray.Dataset, optional
        The true model, with the same nodes in the same order.
    data : path, URL, Dataset, DataArray, DataFrame, array or list, optional
        Series to predict, best ones that were not fitted.
    fdr : float, optional
        Keep only the edges found at this false discovery rate. The model must have q-values.
    exog : path, DataFrame, Series, DataArray, Dataset, array or list, optional
        The values of the model's outside drivers at the steps of `data`.
    **reading
        `where`: the steps to score, or None for all. By default, those that the fit's rule picks.

    Returns
    -------
    dict of str to float
        - Always: `edges`, `density` and `parameters`, the number of non-zero weights and
          coefficients.
        - With `truth`: `miss_rate`, `false_alarm_rate`, `false_share` (the false discovery
          proportion), `a_error` (the mean squared error of A's N x N entries) and `c_error` (the
          largest absolute error in c).
        - With `data`: `mean_squared_error`, one step ahead.
        - With both: `excess_risk`, the mean squared difference from the truth's predictions.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, truth = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> found = cgp.score(truth, truth, data)
    >>> found["miss_rate"], found["excess_risk"], found["parameters"]
    (0.0, 0.0, 73)
    """
    table, nodes = edges(model, fdr), model.sizes["node"]
    pairs = nodes * (nodes - 1)
    later = np.count_nonzero(model["c"][1:]) if is_polynomial(model) else model.sizes["term"]
    scores: dict[str, Any] = {
        "edges": len(table),
        "density": len(table) / max(pairs, 1),
        "parameters": int(
            later + sum(model.sizes.get(dim, 0) for dim in ("edge", "direct", "loading"))
        ),
    }
    if truth is not None:
        scores |= _recovery(model, truth, table, pairs)
    if data is not None:
        panel, options = open_like(model, data, {"exog": exog, **reading})
        steps = slice(None) if panel.where is None else panel.where
        predicted = predicted_values(model, panel, options)[steps]
        actual = panel.with_marks_missing(options.sentinels).values[steps]
        scores["mean_squared_error"] = float(np.nanmean((predicted - actual) ** 2))
        if truth is not None:
            ideal = predicted_values(truth, panel, options)[steps]
            scores["excess_risk"] = float(np.nanmean((predicted - ideal) ** 2))
    return scores


def _recovery(
    model: xr.Dataset, truth: xr.Dataset, table: pd.DataFrame, pairs: int
) -> dict[str, float]:
    check_model(truth)
    if list(map(str, node_identities(model))) != list(map(str, node_identities(truth))):
        raise InputError("The model and the truth must have the same nodes, in the same order.")
    true, labels, linked = adjacency_of(truth), model.indexes["node"], pairs_of(truth)
    target, source = (labels.get_indexer(table[end]) for end in ("target", "source"))
    hits = np.isin(
        target * len(labels) + source, linked["target"] * len(labels) + linked["source"]
    ).sum()
    count = len(linked["lag"])
    lags = max(model.sizes["lag"], truth.sizes["lag"])
    c, true_c = (np.pad(one["c"].values, (0, lags - one.sizes["lag"])) for one in (model, truth))
    return {
        "miss_rate": float((count - hits) / max(count, 1)),
        "false_alarm_rate": float((len(table) - hits) / max(pairs - count, 1)),
        "false_share": float((len(table) - hits) / max(len(table), 1)),
        "a_error": float(((adjacency_of(model) - true) ** 2).sum() / len(labels) ** 2),
        "c_error": float(np.abs(c - true_c).max()),
    }
