"""Chunks that a zarr store lacks. Zarr reads them as its fill value, often 0, and says nothing."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from dask_cgp.errors import counted, listing, warn
from dask_cgp.io.locations import Location
from dask_cgp.numerics.arrays import Flags


def with_absent_chunks_missing(
    array: xr.DataArray, stored: zarr.Array, home: Location
) -> xr.DataArray:
    place = home.inner(stored.path) if stored.path else home
    if "http" in place.fs.protocol:  # There is no listing to be had.
        return array
    files, chunks = set(place.files()), stored.shards or stored.chunks
    grid = [-(-size // length) for size, length in zip(stored.shape, chunks, strict=True)]
    keys = [stored.metadata.encode_chunk_key(cell) for cell in itertools.product(*map(range, grid))]
    absent = np.array([key not in files for key in keys], bool).reshape(grid)
    if not absent.any():
        return array
    warn(
        f"{counted(absent.sum(), 'chunk')} of {len(keys):,} in {place} "
        f"({listing(itertools.compress(keys, absent.flat), most=3)}) cannot be found, and "
        f"count as missing values. If they truly hold the fill value ({stored.fill_value}), pass "
        'absent_chunks="fill_value" (--absent-chunks).'
    )
    masked = lazy_variable(array.variable, array.dims, chunks, absent)
    replaced = xr.DataArray(masked, array.coords, name=array.name)
    replaced.encoding = masked.encoding
    return replaced


def lazy_variable(
    source: Any, dims: Sequence[Hashable], chunks: Sequence[int], absent: Flags | None = None
) -> xr.Variable:
    """Wrap anything that can be sliced, so that only slices of it are ever read."""
    values = indexing.LazilyIndexedArray(_Slices(source, chunks, absent))
    return xr.Variable(
        dims, values, encoding={"preferred_chunks": dict(zip(dims, chunks, strict=True))}
    )


class _Slices(BackendArray):
    def __init__(self, source: Any, chunks: Sequence[int], absent: Flags | None) -> None:
        self._source, self._chunks, self._absent = source, chunks, absent
        self.shape, self.dtype = source.shape, np.dtype(source.dtype if absent is None else float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        values = np.asarray(self._source[key], self.dtype)
        if self._absent is None:
            return values
        axes = zip(self.shape, key, self._chunks, strict=True)
        cells = [np.atleast_1d(np.arange(size)[part]) // length for size, part, length in axes]
        return np.where(self._absent[np.ix_(*cells)].reshape(values.shape), np.nan, values)
