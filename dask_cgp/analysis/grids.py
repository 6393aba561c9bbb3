"""Figures by node, laid out as the input was."""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.graph import strongest_entries
from dask_cgp.errors import InputError
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Ints
from dask_cgp.prepare.dimensions import node_identities
from dask_cgp.prepare.region_maps import RegionMap

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def node_coordinates(model: xr.Dataset) -> dict[Hashable, xr.Variable]:
    along = (item for item in model.coords.items() if item[1].dims == ("node",))
    return {name: coord.variable for name, coord in along if name != "position"}


def pair_coordinates(model: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the labels of a (target, source) table."""
    coords: dict[Hashable, xr.Variable] = {}
    for end in ("target", "source"):
        coords[end] = xr.Variable(end, model["node"].values)
        for key in set(model.attrs["node_keys"]) - {"node"}:
            coords[f"{end}_{key}"] = xr.Variable(end, model[key].values)
    return coords


def on_grid(model: xr.Dataset, values: Labelled) -> Labelled:
    """Turn the `node` dimension back into the dimensions that it was made from.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    values : xarray.DataArray or xarray.Dataset
        Figures along `node`, placed by their labels; cells with none are NaN. Without labels, they
        are for all the model's nodes in their order.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        `values` on the input's grid, or unchanged if the input's nodes lay along one dimension.
        With a model of regions, each cell has its region's value.

    Examples
    --------
    >>> import numpy, xarray, dask_cgp as cgp
    >>> noise = numpy.random.default_rng(0).normal(size=(200, 2, 3))
    >>> model = cgp.fit(xarray.DataArray(noise, dims=("time", "y", "x")), lags=1, lambda1=0.2)
    >>> dict(cgp.on_grid(model, model["noise_variance"]).sizes)
    {'y': 2, 'x': 3}
    """
    if (regions := RegionMap.of_model(model)) and len(regions.cells.attrs["node_keys"]) > 1:
        values = values.rename(region="node") if "region" in values.dims else values
        own = values.assign_coords(node=_places(model, values))
        own = own.drop_vars([n for n in own.coords if n != "node" and "node" in own[n].dims])
        own = own.reindex(node=regions.weights.region).drop_vars("node")
        return on_grid(regions.cells, own)
    if len(keys := model.attrs["node_keys"]) == 1:
        return values
    own = model[keys].isel(node=_places(model, values))
    values = values.drop_vars("node", errors="ignore").assign_coords(
        {key: own[key].variable for key in keys}
    )
    return (
        values.set_index(node=keys)
        .unstack("node")
        .reindex({key: pd.unique(model[key].values) for key in keys})
    )


def _places(model: xr.Dataset, values: xr.DataArray | xr.Dataset) -> Ints:
    """Return where the values' nodes are among the model's: by label, or else in order."""
    keys, count = model.attrs["node_keys"], values.sizes.get("node")
    if "node" in values.indexes and values.indexes["node"].nlevels == 1:
        places = model.indexes["node"].get_indexer(values.indexes["node"])
    elif count is not None and all(key in values.coords for key in keys):
        cells = pd.MultiIndex.from_arrays([values[key].values for key in keys])
        places = node_identities(model).get_indexer(cells)
    else:
        places = np.arange(model.sizes["node"]) if count == model.sizes["node"] else np.array([-1])
    if (places < 0).any() or len(np.unique(places)) < len(places):
        raise InputError(
            "The values must lie along node, each once, with the model's labels; or with none, "
            f"for all {model.sizes['node']:,} nodes in the model's order."
        )
    return places


def influence(model: xr.Dataset, *, fdr: float | None = None) -> xr.Dataset:
    """Return each node's edges in and out, and their summed sizes.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    fdr : float, optional
        Keep only the edges found at this false discovery rate. The model must have q-values.

    Returns
    -------
    xarray.Dataset
        On the input's grid, and NaN for excluded nodes. `out_degree` and `in_degree` count edges,
        without self-loops. `out_strength` and `in_strength` sum their absolute weights between the
        series as fitted, which by default are standardised.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> cgp.influence(model)["in_degree"].values[:3]
    array([6., 6., 6.])
    """
    source, target, strength, _ = strongest_entries(model, fdr)
    used, totals = model["status"].values == USED, {}
    for way, ends in (("out", source), ("in", target)):
        for name, weights in (("degree", None), ("strength", np.abs(strength))):
            total = np.bincount(ends, weights, minlength=len(used))
            totals[f"{way}_{name}"] = "node", np.where(used, total, np.nan)
    return on_grid(model, xr.Dataset(totals, node_coordinates(model)))
