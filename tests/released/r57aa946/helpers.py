"""Ways to open a sample, to pass the new options, and to look at what comes back."""

import numpy as np
import pandas as pd

import dask_cgp as cgp

from ..c1a6567 import helpers as earlier
from ..c1a6567.helpers import Given
from ..helpers import dense_filters, unpack
from .cases import AHEAD, MONTHS, RESULTS, RULE, SAMPLES

# A forecast from so few steps has no track record, and so is the model's own.
FEW_STEPS = 24


def given_in(folder, name):
    data, beside = earlier.given_in(folder)
    if beside and "trial" in data.dims:
        beside = {"exog": [beside["exog"]] * data.sizes["trial"]}
    return Given(data, {"where": RULE} if name == "where" else beside)


def open_sample(name, folder):
    """Unpack a stored result. Return the model, and its input with the steps that followed."""
    unpack(SAMPLES / name, folder)
    return cgp.load(folder / RESULTS[name]), given_in(folder, name)


def flags(options, folder):
    switches = {"run_levels", "stable"} & options.keys()
    return earlier.flags(options | {n: "yes" if options[n] else "no" for n in switches}, folder)


def assert_same_shape_and_near(found, expected, tolerance):
    """The tolerance is absolute, and may differ by node. NaN must be where it was."""
    assert found.shape == expected.shape
    np.testing.assert_allclose(found / tolerance, expected / tolerance, rtol=0, atol=1)


def unknown_steps(model, data):
    """Flag the steps at which a node is missing, or a counter was reset."""
    if "node" not in data.dims:  # The field of the regions has no gaps.
        return np.zeros(data.sizes["time"], bool)
    resets = (data < data.shift(time=1)) & np.asarray(model.get("counter", False))
    return (data.isnull() | resets).any(set(data.dims) - {"time"}).values


def after_unknown(model, data):
    """Flag the steps whose prediction needs a value that is not known."""
    reach = np.r_[0, np.ones(model.attrs["lags"] + 1)]
    return np.convolve(unknown_steps(model, data), reach)[: data.sizes["time"]] > 0


def after_spike_at_a_moving_level(model, data):
    """Flag the steps that the release predicted with the help of their own values.

    It took the level of a node that jumps from readings that the predicted step had despiked.
    """
    if not {"jumps", "spike_limit"} <= {*model}:
        return np.zeros(data.sizes["time"], bool)
    limits = np.where(model["jumps"] > 0, model["spike_limit"], np.inf)
    sides = (abs(data.shift(time=1) - data.shift(time=n)) > limits for n in (0, 2))
    return np.logical_and(*sides).any("node").values


def whole_end(model, given):
    """Return the last run, from where it has no more gaps or resets."""
    data, beside = given
    first = np.flatnonzero(unknown_steps(model, data)).max(initial=-1) + 1
    if "trial" in data.dims:
        data, beside = (
            data.isel(trial=-1, drop=True),
            {name: own[-1] for name, own in beside.items()},
        )
    return Given(data[first:], beside)


def predictions(model, given):
    """Return those that a rule of steps allows, with time first."""
    data, beside = given
    if "exog" in beside:  # Given together, a run sees the last drivers of the run before.
        runs = zip(data, beside["exog"], strict=True)
        return np.stack([cgp.predict(model, run, exog=drivers) for run, drivers in runs], axis=1)
    found = cgp.predict(model, data, **beside).transpose("time", ...)
    return (found.where(found["time.month"].isin(MONTHS)) if "where" in beside else found).values


def edge_answers(model):
    table, labels = cgp.edges(model, details=True), model["node"].values.tolist()
    found = {
        **earlier._columns("edges", cgp.edges(model)),
        **earlier._columns("discoveries", cgp.edges(model, 0.05)[["source", "target"]]),
        **earlier._columns("details", table[["lag", "strength", "estimate"]]),
        "stand_ins": np.array([str([labels.index(n) for n in own]) for own in table["stand_ins"]]),
    }
    if "run_error" in model:  # Where runs differ, what is firm may come to depend on that.
        return found
    return found | {
        **earlier._columns("details", table[["std_error", "lower", "upper"]]),
        **earlier._columns("firm", cgp.edges(model, firm=True)[["source", "target"]]),
        "doubts": pd.factorize(table["doubt"])[0],  # Which are alike, whatever their words.
    }


def answers(model, given):
    """Return what a stored model must go on saying but for rounding, as plain arrays."""
    end, beside = whole_end(model, given)
    own = cgp.forecast(model, end[-FEW_STEPS:], steps=AHEAD, **beside)["mean"]
    links = earlier.undirected(cgp.same_step_links(model, end, **beside))
    return {
        **edge_answers(model),
        "forecast.mean": own.values,
        "forecast.time": own["time"].values.astype("datetime64[m]").astype(str),
        "adjacency": cgp.adjacency(model).toarray(),
        "filters": dense_filters(model),
        "responses": cgp.impulse_response(model, model["node"].values[:2].tolist()).values,
        "links.pair": np.array(links.index.tolist(), str),
        "links.partial_correlation": links.to_numpy(float),
    }


def tracked_forecast(model, given):
    """Return the mean and the ends of a forecast that has a track record."""
    end, beside = whole_end(model, given)
    bands = cgp.forecast(model, end, steps=AHEAD, level=0.9, **beside)
    return np.array([bands[name].values for name in ("mean", "lower", "upper")])
