"""Open a zarr store, format 2 or 3, without reading its values."""

import json
import warnings
from typing import Any

import xarray as xr
import zarr

from dask_cgp.errors import InputError, listing
from dask_cgp.io.locations import Location
from dask_cgp.io.zarr_chunks import lazy_variable


def open_zarr_dataset(location: Location, group: str | None) -> tuple[xr.Dataset, Location]:
    """Return the variables, lazy and with no Dask chunks yet, and the group they are in."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            location = _group_with_data(location, group)
            refuse_pickles(location.store, location)
            raw = _open_raw(location)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        raise InputError(f"Cannot open {location} as a zarr store ({error}).") from error
    if location.exists(".zgroup"):
        for variable in raw.variables.values():
            # Format 2 fills with 0 by default, and xarray would turn true zeros into NaN.
            if variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]
    return xr.decode_cf(raw, decode_timedelta=False), location


def stored_arrays(store: Any) -> dict[str, zarr.Array]:
    """Return a group's arrays by name. A store that is one array has it under "x"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Stray files in a store are no concern of ours.
        opened = zarr.open(store, mode="r")
        return {"x": opened} if isinstance(opened, zarr.Array) else dict(opened.arrays())


def refuse_pickles(store: Any, location: Location) -> None:
    """Stop before a codec named in the metadata can run code stored in the chunks."""
    for name, array in stored_arrays(store).items():
        metadata = array.metadata.to_dict()
        codecs = [metadata.get(part) for part in ("codecs", "filters", "compressor")]
        if "pickle" in json.dumps(codecs, default=str).lower():
            raise InputError(
                f"{name!r} in {location} is stored as pickles, which can run code when read. "
                "Write it again as plain numbers or text."
            )


def _group_with_data(location: Location, group: str | None) -> Location:
    if group is None and stored_arrays(location.store):
        return location
    members = zarr.open_group(location.store, mode="r").members(max_depth=None)
    groups = sorted(
        {name.rpartition("/")[0] for name, node in members if isinstance(node, zarr.Array)} - {""}
    )
    if group is None and len(groups) == 1:
        return location.inner(groups[0])
    if group is None or group.strip("/") not in groups:
        raise InputError(
            f"{location} has data in the groups: {listing(groups) or 'none'}. Name one with "
            "group= (--group)."
        )
    return location.inner(group)


def _open_raw(location: Location) -> xr.Dataset:
    arrays = stored_arrays(location.store)
    is_group = not any(array.path == "" for array in arrays.values())
    if is_group and all(_dimensions(array) is not None for array in arrays.values()):
        return xr.open_zarr(location.store, chunks=None, decode_cf=False)
    # Written without xarray: a table is (time, node), and a list labels the axis of its length.
    tables = {name: array for name, array in arrays.items() if array.ndim >= 2}
    variables = {}
    for name, array in tables.items():
        usual = (
            ["time", "node"]
            if array.ndim == 2
            else ["time", *(f"axis_{n}" for n in range(1, array.ndim))]
        )
        variables[name] = lazy_variable(array, _dimensions(array) or usual, array.chunks)
    dataset = xr.Dataset(variables)
    for name, array in arrays.items():
        fitting = [dim for dim, size in dataset.sizes.items() if array.shape == (size,)]
        if name in fitting or len(fitting) == 1:
            dim, values = name if name in fitting else fitting[0], array[:]
            names_nodes = (
                dim == "node"
                and "node" not in arrays
                and "node" not in dataset.coords
                and array.dtype.kind in "OTUS"
            )
            dataset.coords["node" if names_nodes else name] = dim, values, dict(array.attrs)
    return dataset


def _dimensions(array: Any) -> list[str] | None:
    names = array.attrs.get("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
    return [] if not array.ndim else list(names) if names and all(names) else None
