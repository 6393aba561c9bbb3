"""Chunks that a zarr store lacks. Zarr reads them as its fill value, often 0, and says nothing."""

import json
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import xarray as xr
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from dask_cgp.engine.codec import digest
from dask_cgp.errors import counted, listing, warn
from dask_cgp.io.locations import Location
from dask_cgp.numerics.arrays import Flags, Ints


def chunk_bounds(array: zarr.Array) -> list[Ints]:
    """Return, for each axis, where its files begin and end. A shard is one file."""
    try:
        lengths = array.shards or array.chunks
    except NotImplementedError:  # They differ in length.
        return [np.cumsum([0, *sizes]) for sizes in getattr(array, "write_chunk_sizes")]  # noqa: B009
    return [np.arange(0, n + step, step) for n, step in zip(array.shape, lengths, strict=True)]


@dataclass(frozen=True, eq=False)
class StoredChunks:
    """The files behind those parts of an array that are read. No others are asked after."""

    array: zarr.Array
    store: Location
    read: Mapping[Hashable, Ints]  # places, along each dimension in order

    @property
    def can_be_seen(self) -> bool:
        return "http" not in self.store.fs.protocol

    @cached_property
    def cells(self) -> list[Ints]:
        pairs = zip(chunk_bounds(self.array), self.read.values(), strict=True)
        return [np.unique(np.searchsorted(bounds, own, "right") - 1) for bounds, own in pairs]

    @cached_property
    def keys(self) -> np.ndarray:
        """Return each chunk's file name, laid out as the chunks are."""
        names = map(
            self.array.metadata.encode_chunk_key, product(*(c.tolist() for c in self.cells))
        )
        return np.array(list(names), object).reshape(list(map(len, self.cells)))

    @cached_property
    def versions(self) -> np.ndarray:
        """Return a mark of each of `keys`, or None if it is absent."""
        total = math.prod(len(bounds) - 1 for bounds in chunk_bounds(self.array))
        # A listing takes a request for a thousand files, but gives those that are not read too.
        listed = self.store.listable and self.store.has_versions and 2 * self.keys.size >= total
        found = self.store.inner(self.array.path).versions(None if listed else list(self.keys.flat))
        return np.array([found.get(key) for key in self.keys.flat], object).reshape(self.keys.shape)

    @property
    def meaning(self) -> str:
        about = self.array.metadata.to_dict() | {"shape": None}
        return json.dumps(about, default=str, sort_keys=True)

    def mark(self) -> str:
        """Return a digest that changes when anything that is read does."""
        return digest(self.meaning, list(self.read.values()), self.versions.tolist())

    def has_even_steps(self, time: Hashable) -> bool:
        lengths = np.diff(chunk_bounds(self.array)[list(self.read).index(time)])
        return bool((lengths == lengths[0]).all())

    def history(self, time: Hashable) -> tuple[int, list[str]]:
        """Return the steps in a chunk, and a mark of each whole such stretch, as far as is read."""
        axis, meaning = list(self.read).index(time), self.meaning
        size, rows = int(chunk_bounds(self.array)[axis][1]), np.moveaxis(self.versions, axis, 0)
        marks = [""] * int(self.cells[axis][0]) + [digest(meaning, list(row.flat)) for row in rows]
        return size, marks[: self.array.shape[axis] // size]

    def __deepcopy__(self, memo: object) -> Self:
        return self


def with_absent_chunks_missing(values: xr.Variable, chunks: StoredChunks) -> xr.Variable:
    if not chunks.can_be_seen:
        return values
    lacking = np.equal(chunks.versions, None)  # type: ignore[call-overload]
    if not lacking.any():
        return values
    keys, bounds = chunks.keys[lacking], chunk_bounds(chunks.array)
    place = chunks.store.inner(chunks.array.path)
    warn(
        f"{counted(len(keys), 'chunk')} of {lacking.size:,} in {place} "
        f"({listing(keys, most=3)}) cannot be found, and count as missing values. If they truly "
        f'hold the fill value ({chunks.array.fill_value}), pass absent_chunks="fill_value" '
        "(--absent-chunks)."
    )
    if (known := getattr(chunks.array.store, "absent", None)) is not None:
        known.update(f"{chunks.array.path}/{key}".lstrip("/") for key in keys)
    absent = np.zeros([len(own) - 1 for own in bounds], bool)
    absent[np.ix_(*chunks.cells)] = lacking
    return lazy_variable(values, values.dims, bounds, absent)


def lazy_variable(
    source: Any, dims: Sequence[Hashable], bounds: list[Ints], absent: Flags | None = None
) -> xr.Variable:
    """Wrap anything that can be sliced, so that only slices of it are ever read."""
    values = indexing.LazilyIndexedArray(_Slices(source, bounds, absent))
    lengths = (int(np.diff(own).max(initial=1)) for own in bounds)
    return xr.Variable(
        dims, values, encoding={"preferred_chunks": dict(zip(dims, lengths, strict=True))}
    )


class _Slices(BackendArray):
    def __init__(self, source: Any, bounds: list[Ints], absent: Flags | None) -> None:
        self._source, self._bounds, self._absent = source, bounds, absent
        self.shape, self.dtype = source.shape, np.dtype(source.dtype if absent is None else float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        values = np.asarray(self._source[key], self.dtype)
        if self._absent is None:
            return values
        axes = zip(self.shape, key, self._bounds, strict=True)
        cells = [
            np.searchsorted(ends, np.ravel(np.arange(n)[part]), "right") - 1
            for n, part, ends in axes
        ]
        return np.where(self._absent[np.ix_(*cells)].reshape(values.shape), np.nan, values)
