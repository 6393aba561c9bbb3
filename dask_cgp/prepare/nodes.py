"""Flatten the node dimensions into one, with labels that can be stored."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing
from dask_cgp.model import RESERVED_NAMES
from dask_cgp.options.reading import MAX_NODES


def node_coords(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.Dataset:
    """Return every coordinate of the nodes along one dimension, `node`.

    `attrs["node_keys"]` names the coordinates that together identify a node.
    """
    sizes = {dim: array.sizes[dim] for dim in dims}
    if math.prod(sizes.values()) > MAX_NODES:
        raise InputError(
            f"The dimensions {listing(dims)} make {math.prod(sizes.values()):,} nodes, and the "
            f"limit is {MAX_NODES:,}. Check which dimension is time, or coarsen the grid."
        )
    # A dimension of length 1, such as a single level, tells no two nodes apart.
    telling = [dim for dim in dims if sizes[dim] > 1] or list(dims[:1])
    sources = {dim: array[dim].variable for dim in dims} | {
        name: coord.variable
        for name, coord in array.coords.items()
        if coord.dims and set(coord.dims) <= set(dims)
    }
    flat = {}
    for name, variable in sources.items():
        plain = xr.Variable(variable.dims, _storable(variable))
        is_label = telling == [name]
        flat["node" if is_label else free_name(name)] = (
            "node",
            plain.set_dims(sizes).values.ravel(),
        )
    flat.setdefault("node", ("node", np.arange(np.prod(list(sizes.values())))))
    keys = ["node"] if len(telling) == 1 else [free_name(dim) for dim in telling]
    coords = xr.Dataset(coords=flat, attrs={"node_keys": keys})
    if not (identities := node_identities(coords)).is_unique:
        raise InputError(
            "These node labels appear more than once: "
            f"{listing(identities[identities.duplicated()].unique())}. Give each series its own "
            "name."
        )
    return coords


def node_identities(coords: xr.Dataset) -> pd.Index:
    """Return what nodes are matched by: the label or, on a grid, the cell's coordinates."""
    keys = [coords[key].values for key in coords.attrs["node_keys"]]
    return pd.Index(keys[0]) if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)


def free_name(name: Hashable) -> str:
    text = str(name).replace("/", "_").lstrip(".")
    return f"node_{text}" if text in RESERVED_NAMES or not text else text


def _storable(variable: xr.Variable) -> np.ndarray:
    values = np.asarray(variable.values)
    if values.dtype.kind in "biufMmU":
        return values
    if values.dtype == object and pd.api.types.infer_dtype(values.ravel(), skipna=False) in (
        "integer",
        "floating",
    ):
        return np.array(values.tolist())
    return np.array([_text(value) for value in values.flat], dtype=str).reshape(values.shape)


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return "/".join(map(_text, value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
