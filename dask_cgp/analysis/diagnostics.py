"""Whether a model suits some data, judged by its residuals."""

from typing import Unpack

import numpy as np
import xarray as xr
from scipy import stats

from dask_cgp.analysis.grids import node_coordinates
from dask_cgp.analysis.new_data import Recent
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.moments.covariances import own_past_errors
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from dask_cgp.numerics.propagation import are_correlated

FEWEST_STEPS, MOST_STEPS, TESTED_LAGS = 30, 5000, 12
MOST_OWN_LAGS = 100
# A problem is named when clearly more nodes fail a test at this level than chance would have it.
LEVEL, CLEARLY = 0.01, 0.1


def diagnose(model: xr.Dataset, data: Data, **reading: Unpack[ReadKeywords]) -> xr.Dataset:
    """Test the one-step residuals on some data, node by node.

    It takes the last 5,000 or so steps, or fewer of very many nodes, and needs 30 complete ones.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. Nodes are matched to the model's by label.
    **reading
        `variable`, `time`, `trial` and the reading options of `fit`. Those three, `node` and
        `na_values` default to the fit's own.

    Returns
    -------
    xarray.Dataset
        Along `node`, and NaN for excluded nodes:

        - `error`: the mean squared residual.
        - `own_past_error`: that of an autoregression fitted to the node alone on these steps.
        - `memory_p`: the Ljung-Box p-value for autocorrelation of the residuals, up to lag 12.
        - `volatility_p`: the McLeod-Li p-value, which is the same test of their squares.
        - `kurtosis`: their excess kurtosis, 0 if they are normal.

        `attrs["steps"]` counts the steps tested. `attrs["findings"]` lists in words where the
        model does not suit the data, and is empty if nothing was found.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> checks = cgp.diagnose(model, data)
    >>> checks.attrs["steps"], checks["memory_p"].dims
    (48, ('node',))
    """
    return residual_checks(model, Recent.of(model, data, reading, MOST_STEPS))


def residual_checks(model: xr.Dataset, recent: Recent) -> xr.Dataset:
    steps, used, lags = recent.complete, recent.predictor.used, recent.predictor.dynamics.lags
    recent.require_steps("Diagnostics", FEWEST_STEPS)
    residuals, block = (
        recent.residuals()[used],
        TimeBlock(np.nan_to_num(recent.signal.T[used]), steps),
    )
    own = block.own_products(min(lags, MOST_OWN_LAGS, len(steps) // 2))
    figures = {
        "error": (residuals**2).mean(axis=1),
        "own_past_error": own_past_errors(own) / len(steps),
        "memory_p": _ljung_box(residuals),
        "volatility_p": _ljung_box(residuals**2),
        "kurtosis": stats.kurtosis(residuals, axis=1),
    }
    table = np.full((len(figures), len(used)), np.nan)
    table[:, used] = list(figures.values())
    attrs = {"steps": len(steps), "findings": _findings(figures, residuals)}
    return xr.Dataset(
        {name: ("node", row) for name, row in zip(figures, table, strict=True)},
        node_coordinates(model),
        attrs,
    )


def _ljung_box(values: Floats) -> Floats:
    values, steps = values - values.mean(axis=1, keepdims=True), values.shape[1]
    lags = np.arange(1, min(TESTED_LAGS, steps // 4) + 1)
    sums = np.array([np.einsum("nt,nt->n", values[:, lag:], values[:, :-lag]) for lag in lags])
    correlations = sums / np.maximum((values**2).sum(axis=1), np.finfo(float).tiny)
    return stats.chi2.sf(steps * (steps + 2) * (1 / (steps - lags)) @ correlations**2, len(lags))


def _findings(figures: dict[str, Floats], residuals: Floats) -> list[str]:
    def often(failed: np.ndarray) -> bool:
        by_chance = stats.binom.sf(failed.sum() - 1, len(failed), LEVEL)
        return bool(failed.mean() >= CLEARLY and by_chance < LEVEL)

    ratio = np.median(figures["error"] / figures["own_past_error"].clip(1e-300))
    heavy = 1 + 3 * np.sqrt(24 / residuals.shape[1])
    checks = [
        (
            often(figures["memory_p"] < LEVEL),
            "The residuals have memory, which the model misses. Try more lags, or a season.",
        ),
        (
            often(figures["volatility_p"] < LEVEL),
            "The residuals' size varies, so intervals are at times too narrow. Try a logarithm.",
        ),
        (often(figures["kurtosis"] > heavy), 'The residuals have heavy tails. Try loss="huber".'),
        (
            are_correlated(residuals[:, -500:]),
            "Residuals move together: the graph lacks a common or a quick driver.",
        ),
        (ratio > 1.05, "The model predicts worse than each node's own past does."),
    ]
    return [finding for found, finding in checks if found]
