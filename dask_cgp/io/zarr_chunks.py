"""Chunks that a zarr store lacks. Zarr reads them as its fill value, often 0, and says nothing."""

import itertools
import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from dask_cgp.engine.codec import digest
from dask_cgp.errors import counted, listing, warn
from dask_cgp.io.locations import Location
from dask_cgp.numerics.arrays import Flags


@dataclass(frozen=True)
class StoredChunks:
    array: zarr.Array
    home: Location
    dims: tuple[Hashable, ...]

    @property
    def place(self) -> Location:
        return self.home.inner(self.array.path) if self.array.path else self.home

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shards or self.array.chunks

    @property
    def listable(self) -> bool:
        return "http" not in self.home.fs.protocol

    def keys(self) -> np.ndarray:
        """Return each chunk's file name, laid out as the chunks are."""
        grid = [
            -(-size // length) for size, length in zip(self.array.shape, self.shape, strict=True)
        ]
        cells = itertools.product(*map(range, grid))
        return np.array(list(map(self.array.metadata.encode_chunk_key, cells)), object).reshape(
            grid
        )

    def history(self, time: Hashable) -> tuple[int, list[str]]:
        """Return the steps in a chunk, and a mark of the files behind each whole such stretch."""
        axis, versions = self.dims.index(time), self.place.versions()
        meaning = json.dumps(
            self.array.metadata.to_dict() | {"shape": None}, default=str, sort_keys=True
        )
        whole = np.moveaxis(self.keys(), axis, 0)[: self.array.shape[axis] // self.shape[axis]]
        return self.shape[axis], [
            digest(meaning, [versions.get(key) for key in row.flat]) for row in whole
        ]

    def __deepcopy__(self, memo: object) -> Self:
        return self


def with_absent_chunks_missing(array: xr.DataArray, chunks: StoredChunks) -> xr.DataArray:
    if not chunks.listable:
        return array
    files, keys = set(chunks.place.files()), chunks.keys()
    absent = np.array([key not in files for key in keys.flat], bool).reshape(keys.shape)
    if not absent.any():
        return array
    warn(
        f"{counted(absent.sum(), 'chunk')} of {keys.size:,} in {chunks.place} "
        f"({listing(keys[absent], most=3)}) cannot be found, and "
        f"count as missing values. If they truly hold the fill value ({chunks.array.fill_value}), "
        "pass "
        'absent_chunks="fill_value" (--absent-chunks).'
    )
    masked = lazy_variable(array.variable, array.dims, chunks.shape, absent)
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
