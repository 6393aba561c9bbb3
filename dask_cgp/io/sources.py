"""Whatever `fit` accepts as data, as labelled arrays. Stored values are not read here."""

import os
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing
from dask_cgp.io.frames import frame_to_array
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.tables import read_table
from dask_cgp.io.zarr_input import open_zarr_dataset

Run: TypeAlias = PathOrUrl | xr.Dataset | xr.DataArray | pd.DataFrame | np.ndarray | da.Array
Data: TypeAlias = Run | Sequence[Run]


def as_runs(data: Data) -> list[Any]:
    """Return the members of a list of runs, or a list of the one input."""
    if not isinstance(data, list | tuple):
        return [data]
    if not data:
        raise InputError("The list of runs is empty.")
    first = data[0]
    is_run = isinstance(first, str | os.PathLike | xr.Dataset) or np.ndim(first) >= 2
    return list(data) if is_run else [data]


def open_arrays(data: Data, variable: Hashable | None, time: Hashable | None) -> list[xr.DataArray]:
    return [_open(run, variable, time) for run in as_runs(data)]


def file_versions(data: Data) -> list[dict[str, str]] | None:
    """Return marks that change when the data do, if all of them lie in files that have such."""
    runs = as_runs(data)
    if not all(isinstance(run, str | os.PathLike) for run in runs):
        return None
    places = [Location.of(run) for run in runs]
    if any("http" in place.fs.protocol for place in places):
        return None
    return [
        place.versions() | {"": place.path} if place.is_zarr() else place.versions()
        for place in places
    ]


def _open(data: Any, variable: Hashable | None, time: Hashable | None) -> xr.DataArray:
    if isinstance(data, str | os.PathLike):
        data = _open_location(Location.of(data), time)
    if isinstance(data, xr.Dataset):
        return _pick_variable(data, variable)
    if variable is not None and variable != getattr(data, "name", None):
        raise InputError(
            f"variable={variable!r} was given, but the data are not a Dataset. Omit it."
        )
    if isinstance(data, xr.DataArray):
        return data
    if isinstance(data, pd.DataFrame):
        return frame_to_array(data, time)
    return _bare_array(data)


def _open_location(location: Location, time: Hashable | None) -> xr.Dataset | pd.DataFrame:
    if location.is_zarr():
        return open_zarr_dataset(location)
    if location.fs.isfile(location.path):
        return read_table(location, time)
    if location.exists():
        raise InputError(
            f"{location} is a folder, but not a zarr store. Give a store or a CSV file."
        )
    raise InputError(f"{location} does not exist.")


def _pick_variable(dataset: xr.Dataset, variable: Hashable | None) -> xr.DataArray:
    if dataset.attrs.get("dask_cgp") == "result":
        raise InputError("This is a fitted model, not time series. Pass the data.")
    names = list(dataset.data_vars)
    if variable is None:
        bounds = {coord.attrs.get("bounds") for coord in dataset.coords.values()}
        fitting = [name for name in names if dataset[name].ndim >= 2 and name not in bounds]
        if len(fitting) != 1:
            raise InputError(
                f"The data have {len(fitting)} variables with a time and a node dimension, among: "
                f"{listing(names) or 'none'}. Name the one to use with variable= (--variable)."
            )
        variable = fitting[0]
    if variable not in names:
        raise InputError(f"There is no variable {variable!r}. The data have: {listing(names)}.")
    return dataset[variable]


def _bare_array(data: Any) -> xr.DataArray:
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        values = data if isinstance(data, da.Array) else np.asarray(data)
    except ValueError:
        raise InputError("The rows differ in length. Give every step a value per node.") from None
    if values.ndim != 2:
        raise InputError(
            f"Expected a path, a Dataset, a DataArray, a DataFrame or a (time, node) array; got "
            f"{type(data).__name__} of shape {values.shape}. Pass separate runs as a list, and a "
            "grid as a DataArray."
        )
    return xr.DataArray(values, dims=("time", "node"))
