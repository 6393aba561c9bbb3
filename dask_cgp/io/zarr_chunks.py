"""Chunks that a zarr store lacks, and those that are damaged.

Zarr reads the first as its fill value, often 0, and says nothing. Of the second it names no file.
"""

import json
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from operator import getitem
from typing import Any, Self

import numpy as np
import xarray as xr
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from dask_cgp.clusters.shared_stores import chunk_bounds
from dask_cgp.engine.codec import digest
from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.io.locations import Location
from dask_cgp.numerics.arrays import Flags, Ints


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


def naming_damage(values: xr.Variable, array: zarr.Array, store: Location) -> xr.Variable:
    """Return the `values` of a stored array, still lazy, to fail with the name of a bad chunk."""
    lazy = indexing.LazilyIndexedArray(_Decoded(values, array, str(store)))
    return xr.Variable(values.dims, lazy, values.attrs, values.encoding)


class _Decoded(BackendArray):
    def __init__(self, values: xr.Variable, array: zarr.Array, store: str) -> None:
        self._values, self._array, self._store = values, array, store
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        try:
            return self._values[key].values
        except ExceptionGroup as group:  # Zarr wraps the faults of its requests for a shard.
            raise group.exceptions[0] from None
        except Exception as error:  # Each codec fails on bad bytes in its own way.
            if _is_damage(error):
                self._read_each_chunk(key)
            raise

    def _read_each_chunk(self, key: tuple[Any, ...]) -> None:
        axes = []
        for size, part, bounds in zip(self.shape, key, chunk_bounds(self._array), strict=True):
            places = np.ravel(np.arange(size)[part])
            cells = np.searchsorted(bounds, places, "right") - 1
            axes.append({int(cell): places[cells == cell] for cell in np.unique(cells)})
        for cell in product(*axes):
            try:
                self._values[tuple(map(getitem, axes, cell))].load()
            except Exception as error:
                if not _is_damage(error):
                    raise
                name = (self._array.store_path / self._array.metadata.encode_chunk_key(cell)).path
                raise InputError(
                    f"The chunk {name} of {self._store} is cut short or damaged ({error}). Restore "
                    "it from a copy, or write the store again."
                ) from error


def _is_damage(error: Exception) -> bool:
    """The faults of a disk or a server may pass."""
    others = InputError | ConnectionError | TimeoutError | MemoryError | ExceptionGroup
    return not (isinstance(error, others) or getattr(error, "errno", None))
