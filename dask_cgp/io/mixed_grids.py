"""Variables on different grids, or an index beside a field, as the nodes of one array."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.conventions import is_latitude, is_longitude
from dask_cgp.errors import InputError
from dask_cgp.io.selection import selected_places
from dask_cgp.options import MAX_NODES


def side_by_side(arrays: Sequence[xr.DataArray], shared: Sequence[Hashable]) -> xr.DataArray:
    """Lay the variables' cells along `node`, after the `shared` dimensions of time and runs.

    Each node has its `variable`, and that one's coordinates. The encoding keeps the `fields`.
    """
    if (
        count := sum(own.size // math.prod(own.sizes[d] for d in shared) for own in arrays)
    ) > MAX_NODES:
        raise InputError(
            f"The variables have {count:,} cells, and the limit is {MAX_NODES:,}. Coarsen them."
        )
    blocks, tables = [], []
    for array in arrays:
        dims = cell_dimensions(array, shared)
        ordered = array.variable.transpose(*shared, *dims)
        # Dask can merge dimensions without a shuffle when the inner ones are whole.
        ordered = ordered.chunk(dict.fromkeys(dims, -1)) if ordered.chunks else ordered
        blocks.append(ordered.data.reshape(*ordered.shape[: len(shared)], -1))
        tables.append(_cells(array, dims))
    values = (da if any(isinstance(own, da.Array) for own in blocks) else np).concatenate(
        blocks, -1
    )
    cells = pd.concat(tables, ignore_index=True)
    texts = [name for name in cells if cells[name].dtype.kind not in "iufM"]
    coords: dict[Hashable, Any] = {name: ("node", cells[name].to_numpy()) for name in cells}
    coords |= {
        name: ("node", cells[name].astype(object).fillna("").to_numpy(str)) for name in texts
    }
    coords |= {
        name: own.variable
        for name, own in arrays[0].coords.items()
        if own.dims and {*own.dims} <= {*shared}
    }
    joined = xr.DataArray(values, coords, (*shared, "node"))
    joined.encoding["fields"] = list(arrays)
    return joined


def cell_dimensions(field: xr.DataArray, shared: Sequence[Hashable]) -> list[Hashable]:
    return [dim for dim in field.dims if dim not in shared]


def selected_fields(joined: xr.DataArray, select: Mapping[Hashable, Any]) -> xr.DataArray:
    """Select on each variable's own grid, so that one with no such coordinate stays whole."""
    fields = xr.merge(joined.encoding["fields"], compat="override", combine_attrs="drop_conflicts")
    places = selected_places(fields, select)
    kept = [own.isel(places, missing_dims="ignore") for own in joined.encoding["fields"]]
    return side_by_side(kept, joined.dims[:-1])


def _cells(array: xr.DataArray, dims: Sequence[Hashable]) -> pd.DataFrame:
    """Return each cell's label, such as "sst: 5, 190", and its coordinates."""
    sizes, coords = {dim: array.sizes[dim] for dim in dims}, {}
    for name, coord in array.coords.items():
        if coord.dims and {*coord.dims} <= {*dims} and name not in ("node", "variable"):
            coords[name] = coord.variable.set_dims(sizes).values.ravel()
            # Each grid has dimensions of its own name, and a map needs one for all.
            for usual, is_axis in ("lat", is_latitude), ("lon", is_longitude):
                if is_axis(name, coord.attrs):
                    coords.setdefault(usual, coords[name])
    along = (
        [f"{own:.7g}" if isinstance(own, float) else str(own) for own in array[dim].values.tolist()]
        for dim in dims
        if sizes[dim] > 1
    )
    labels = [
        f"{array.name}: {', '.join(own)}" if own else str(array.name)
        for own in itertools.product(*along)
    ]
    return pd.DataFrame({"node": labels, "variable": str(array.name)} | coords)
