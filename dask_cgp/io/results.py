"""Store a model as zarr, and refuse to load one that is not whole."""

import hashlib
import json
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from dask_cgp.errors import InputError
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.output import Output
from dask_cgp.io.zarr_input import refuse_pickles
from dask_cgp.model import check_format_version, check_model


def save(model: xr.Dataset, url: PathOrUrl, *, overwrite: bool = False) -> None:
    """Write a model to a zarr store that `load` and `xarray.open_zarr` both open.

    Only a dask-cgp result is ever replaced, and only with `overwrite=True`.
    """
    check_model(model)
    files = _encode(model)
    with Output(Location.of(url), "result", overwrite).writing() as place:
        # The first marks an unfinished store as ours to replace; the last makes it loadable.
        for name in sorted(files, key=lambda name: (name == ".zmetadata", name != ".zattrs")):
            path = f"{place.path}/{name}"
            if place.is_local:
                place.fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            place.fs.pipe_file(path, files[name])


def load(url: PathOrUrl) -> xr.Dataset:
    """Read a stored model into memory, checking that it is whole."""
    location = Location.of(url)
    if not location.exists():
        raise InputError(f"There is no result at {location}.")
    attrs = location.read_json(".zattrs")
    if attrs.get("dask_cgp") != "result":
        raise InputError(f"{location} is not a dask-cgp result, or has lost its metadata.")
    check_format_version(attrs)
    try:
        refuse_pickles(location)
        model = xr.open_zarr(location.store, consolidated=True, chunks=None).load()
    except (PermissionError, ConnectionError, TimeoutError, InputError):
        raise
    except Exception as error:  # Each codec fails on bad bytes in its own way.
        raise _damaged(location, "it cannot be decoded") from error
    if model.attrs != attrs or model.attrs.pop("checksum", None) != _checksum(model):
        raise _damaged(location, "its checksum does not match")
    return model.drop_encoding()


def _damaged(location: Location, cause: str) -> InputError:
    return InputError(
        f"The result at {location} is incomplete or damaged: {cause}. Restore it from a copy, or "
        "fit again."
    )


def _encode(model: xr.Dataset) -> dict[str, bytes]:
    """Return the store's files. They are read back first, so the checksum is of what load sees."""
    stored = model.compute().drop_encoding()
    stored.attrs = {name: value for name, value in model.attrs.items() if name != "checksum"}
    stored.attrs["checksum"] = _checksum(xr.open_zarr(MemoryStore(_as_zarr(stored)), chunks=None))
    return {name: buffer.to_bytes() for name, buffer in _as_zarr(stored).items()}


def _as_zarr(model: xr.Dataset) -> dict[str, Any]:
    files: dict[str, Any] = {}
    model.to_zarr(MemoryStore(files), zarr_format=2, consolidated=True, write_empty_chunks=True)
    return files


def _checksum(model: xr.Dataset) -> str:
    """Hash the content, in a form that no library's choice of dtype or chunks can change."""
    digest = hashlib.sha256(json.dumps(model.attrs, sort_keys=True).encode())
    for name in sorted(model.variables, key=str):
        values = model[name].values
        digest.update(json.dumps([name, model[name].dims, values.shape]).encode())
        if values.dtype.kind in "biuf":
            numbers = values.astype("<f8")
            digest.update(np.where(np.isnan(numbers), np.nan, numbers).tobytes())
        elif values.dtype.kind in "Mm":
            digest.update(values.astype(f"<{values.dtype.kind}8[ns]").tobytes())
        else:
            digest.update(json.dumps([str(value) for value in values.flat]).encode())
    return f"sha256:{digest.hexdigest()}"
