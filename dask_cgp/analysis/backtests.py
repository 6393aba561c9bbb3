"""How a model's forecasts would have fared, from rolling origins."""

from typing import Unpack

import numpy as np
import xarray as xr

from dask_cgp.analysis.forecasting import LONGEST_HORIZON
from dask_cgp.analysis.grids import node_coordinates
from dask_cgp.analysis.new_data import ALL_STEPS, Recent
from dask_cgp.analysis.outlook import MOST_ORIGINS, TRACKED_VALUES, Outlook
from dask_cgp.domains import check_number, check_whole
from dask_cgp.errors import InputError, counted, warn
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.arrays import Flags, Ints
from dask_cgp.numerics.autoregression import Autoregressions
from dask_cgp.numerics.level_forecasts import most_lags
from dask_cgp.stored import StoredModel

# Time: the intervals are calibrated again at only so many points of the backtest.
RECORDS = 4
# The steps before the first origin, on which the autoregressions are fitted, are at least so many.
FEWEST_STEPS_BEFORE = 20


def backtest(
    model: xr.Dataset,
    data: Data,
    *,
    steps: int = 24,
    level: float = 0.95,
    **reading: Unpack[ReadKeywords],
) -> xr.Dataset:
    """Forecast from many steps of `data`, and compare with what came and with each node's own past.

    The model is not refitted. The steps that it has not seen are the ones judged, so fit on the
    early part of a record and pass all of it. If there are none, the last quarter is judged, with a
    warning. Data with no times are taken to start where the fit's did, and of several runs all may
    have been seen. Only the steps that `where` picks are judged, by default those of the fit's
    rule. It takes the last 16 million values, and outside drivers as known.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. Nodes are matched to the model's by label.
    steps : int, default 24
        How many steps to look ahead.
    level : float, default 0.95
        The intervals' nominal coverage.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    xarray.Dataset
        As (step, node), and NaN for excluded nodes and for steps beyond the data:

        - `error`: the mean squared error of `forecast`, in the data's units.
        - `own_past_error`: that of the node's own autoregression, of the order that Akaike's
          criterion picks on the steps before the first origin.
        - `coverage`: the share of the intervals that held.

        `attrs` has the `level`, the number of `origins`, up to 96, and `seen`: whether the model
        may have been fitted on those steps, which flatters it.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, _ = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> checked = cgp.backtest(cgp.fit(data[:450], lags=1, factors=0), data, steps=3)
    >>> dict(checked.sizes), checked.attrs["seen"]
    ({'step': 3, 'node': 10}, False)
    """
    check_whole("steps", steps, 1, LONGEST_HORIZON)
    check_number("level", level, 0.01, 0.9999)
    recent = Recent.of(model, data, reading, ALL_STEPS, causally=True)
    length, unseen = len(recent.depth), _unseen(model, recent)
    start = _first_judged(np.flatnonzero(recent.picked), unseen)
    reached, nodes = int(min(steps, length - start)), model.sizes["node"]
    outlook = Outlook(model, recent, reached)
    most = int(np.clip(RECORDS * TRACKED_VALUES / max(reached, 1) / nodes, RECORDS, MOST_ORIGINS))
    origins = outlook.origins_among(start - 1, length - 1 - reached // 2, most)
    if start < FEWEST_STEPS_BEFORE or not len(origins):
        raise InputError(
            f"A backtest needs {max(FEWEST_STEPS_BEFORE, recent.predictor.lead_in)} steps before "
            f"those that it judges, and these data have {counted(length, 'step')} in all"
            + f", of which where picks {recent.picked.sum():,}" * (not recent.picked.all())
            + "."
        )
    if seen := not unseen[origins + 1].all():
        warn(
            "The model may have been fitted on these steps, which flatters it. Fit on the early "
            "part of the record, and pass all of it here."
        )
    predictor, before = recent.predictor, recent.as_read[:start].copy()
    before[1:][recent.depth[1:start] == 0] = np.nan  # No lag reaches into another run.
    own_past = Autoregressions.of(before, most_lags(min(start, recent.depth.max())))
    known = np.where(np.isnan(recent.as_read), recent.process.levels, recent.as_read)
    sums = np.zeros((4, steps, nodes))
    for own in np.array_split(origins, min(RECORDS, len(origins))):
        (means, reach), came = outlook.bands(own, level), outlook.outcomes(own, reached, length - 1)
        forecasts = np.array([means, own_past.forecasts(known, own, reached)])
        errors = (predictor.transform.raw(forecasts) - predictor.transform.raw(came)) ** 2
        counts = ~np.isnan(came + means)
        figures = [*errors, np.abs(came - means) <= reach, counts]
        sums[:, :reached] += np.where(counts, figures, 0.0).sum(axis=2)
    table = sums[:-1] / np.where(sums[-1] > 0, sums[-1], np.nan)
    names, dims = ("error", "own_past_error", "coverage"), ("step", "node")
    return xr.Dataset(
        {name: (dims, own) for name, own in zip(names, table, strict=True)},
        {"step": np.arange(1, steps + 1), **node_coordinates(model)},
        {"level": level, "origins": len(origins), "seen": seen},
    )


def by_step(checked: xr.Dataset) -> xr.Dataset:
    """Return the geometric mean over nodes of the error's `ratio`, and the mean `coverage`."""
    ratios = (checked["error"] / checked["own_past_error"]).where(checked["own_past_error"] > 0)
    logs: xr.DataArray = xr.apply_ufunc(np.log, ratios.where(ratios > 0))
    return xr.Dataset(
        {"ratio": np.exp(logs.mean("node")), "coverage": checked["coverage"].mean("node")}
    )


def _first_judged(picked: Ints, unseen: Flags) -> int:
    """Return the first of the picked steps that is judged."""
    if not len(picked):
        return 0
    new = picked[unseen[picked] & (picked >= FEWEST_STEPS_BEFORE)]
    if not len(new):
        return int(picked[3 * len(picked) // 4])
    # With nothing seen, the autoregressions still need steps to be fitted on.
    return int(picked[len(picked) // 2] if unseen.all() else new[0])


def _unseen(model: xr.Dataset, recent: Recent) -> Flags:
    """Flag the steps that lie outside those that the model was fitted on."""
    attrs, length = model.attrs, len(recent.depth)
    if not (stored := StoredModel(model)).is_fitted:
        return np.ones(length, bool)
    if attrs["runs"] > 1 or recent.panel.run_count > 1 or (end := stored.end_step) is None:
        return np.zeros(length, bool)
    (axis,) = recent.panel.time_axes
    placed = axis.positions_on(attrs["clock"])
    positions = (axis.positions if placed is None else placed)[-length:]
    return (positions >= end) | (positions < 0)
