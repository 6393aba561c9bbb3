"""Open a zarr store, format 2 or 3, without reading its values."""

import json
import warnings

import xarray as xr
import zarr

from dask_cgp.errors import InputError
from dask_cgp.io.locations import Location


def open_zarr_dataset(location: Location) -> xr.Dataset:
    """Return the store's variables, lazy and with no Dask chunks yet."""
    try:
        refuse_pickles(location)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            raw = xr.open_zarr(location.store, chunks=None, decode_cf=False)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        raise InputError(
            f"Cannot open {location} as an xarray dataset ({error}). Write it with Dataset.to_zarr."
        ) from error
    if location.exists(".zgroup"):
        for variable in raw.variables.values():
            # Format 2 fills with 0 by default, and xarray would turn true zeros into NaN.
            if variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]
    return xr.decode_cf(raw, decode_timedelta=False)


def refuse_pickles(location: Location) -> None:
    """Stop before a codec named in the metadata can run code stored in the chunks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Stray files in a store are no concern of this check.
        arrays = list(zarr.open_group(location.store, mode="r").arrays())
    for name, array in arrays:
        metadata = array.metadata.to_dict()
        codecs = [metadata.get(part) for part in ("codecs", "filters", "compressor")]
        if "pickle" in json.dumps(codecs, default=str).lower():
            raise InputError(
                f"{name!r} in {location} is stored as pickles, which can run code when read. "
                "Write it again as plain numbers or text."
            )
