"""Ways to open a sample, to pass the new options, and to look at what comes back."""

import io
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import dask_cgp as cgp

from .. import helpers as earlier
from .cases import AHEAD, RESULTS, SAMPLES


class Given(NamedTuple):
    """Series, and the keywords that must go with them."""

    data: xr.DataArray
    beside: dict


def given_in(folder):
    file = folder / "drivers.csv"
    beside = {"exog": pd.read_csv(file, index_col=0, parse_dates=True)} if file.exists() else {}
    return Given(earlier.open_series(folder / "input.zarr"), beside)


def open_sample(name, folder):
    """Unpack a stored result. Return the model, and what it was fitted to."""
    earlier.unpack(SAMPLES / name, folder)
    return cgp.load(folder / RESULTS[name]), given_in(folder)


def flags(options, folder):
    spelled = dict(options)
    if "despike" in options:
        spelled["despike"] = "yes" if options["despike"] else "no"
    if "select" in options:
        spelled["select"] = [f"{name}={wanted}" for name, wanted in options["select"].items()]
    return earlier.flags(spelled, folder)


def table_of(printed):
    return pd.read_csv(io.StringIO(printed.out))


def undirected(links):
    """Return the partial correlations by pair, whichever way each link points."""
    ends = [" ".join(sorted(pair)) for pair in links[["source", "target"]].to_numpy(str)]
    return pd.Series(links["partial_correlation"].to_numpy(), ends).sort_index()


def assert_same_values(found, expected):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), rtol=1e-7, atol=1e-9)


def assert_same_table(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9, atol=1e-12)


def _columns(prefix, table):
    return {f"{prefix}.{name}": np.array(column.tolist()) for name, column in table.items()}


def answers(model, given):
    """Return what a stored model must go on saying, as plain arrays. Rows keep their order."""
    data, beside = given
    mean = cgp.forecast(model, data, steps=AHEAD, **beside)["mean"]
    links = undirected(cgp.same_step_links(model, data, **beside))
    return {
        **_columns("edges", cgp.edges(model)),
        **_columns("discoveries", cgp.edges(model, 0.05)[["source", "target"]]),
        **_columns("details", cgp.edges(model, details=True).drop(columns=["lower", "upper"])),
        **_columns("effects", cgp.driver_effects(model) if beside else {}),
        "forecast.mean": mean.values,
        "forecast.time": mean["time"].values.astype("datetime64[D]").astype(str),
        "prediction": cgp.predict(model, data, **beside).values,
        "adjacency": cgp.adjacency(model).toarray(),
        "filters": earlier.dense_filters(model),
        "responses": cgp.impulse_response(model, model["node"].values[:2].tolist()).values,
        "coherence": cgp.directed_coherence(model, frequencies=5).values,
        "spillovers": cgp.connectedness(model, data, **beside)["share"].values,
        "links.pair": np.array(links.index.tolist(), str),
        "links.partial_correlation": links.to_numpy(float),
    }
