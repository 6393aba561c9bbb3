"""Figures by node, laid out as the input was."""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.graph import strongest_entries
from dask_cgp.model import USED

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def node_coordinates(model: xr.Dataset) -> dict[Hashable, xr.Variable]:
    along = (item for item in model.coords.items() if item[1].dims == ("node",))
    return {name: coord.variable for name, coord in along if name != "position"}


def on_grid(model: xr.Dataset, values: Labelled) -> Labelled:
    """Turn the `node` dimension of `values` back into the dimensions that it was made from."""
    if len(keys := model.attrs["node_keys"]) == 1:
        return values
    values = values.assign_coords({key: model[key].variable for key in keys}).drop_vars(
        "node", errors="ignore"
    )
    return (
        values.set_index(node=keys)
        .unstack("node")
        .reindex({key: pd.unique(model[key].values) for key in keys})
    )


def influence(model: xr.Dataset, *, fdr: float | None = None) -> xr.Dataset:
    """Return each node's edges in and out, and their summed sizes, on the input's grid.

    Sizes are weights between standardised series. Nodes that were set aside are NaN.
    """
    source, target, strength, _ = strongest_entries(model, fdr, model.sizes["edge"])
    used, totals = model["status"].values == USED, {}
    for way, ends in (("out", source), ("in", target)):
        for name, weights in (("degree", None), ("strength", np.abs(strength))):
            total = np.bincount(ends, weights, minlength=len(used))
            totals[f"{way}_{name}"] = "node", np.where(used, total, np.nan)
    return on_grid(model, xr.Dataset(totals, node_coordinates(model)))
