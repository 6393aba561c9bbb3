"""Make sure that a worker sees the same zarr store as the client.

Zarr reads a chunk that it cannot find as the fill value, and makes the folders that it writes to.
So a worker without the client's disk would give wrong numbers, or lose them, and raise nothing.
The check travels with the store, and so also holds on workers that join later.
"""

import copy
import io
import pickle
import re
import socket
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from fsspec.core import OpenFile
from zarr import Array, AsyncArray
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import StorePath, WrapperStore, ZipStore

from dask_cgp.engine.workers import active_client, blind_to, unseen_by
from dask_cgp.numerics.arrays import Ints

Lazy = TypeVar("Lazy")


def checked_on_workers(lazy: Lazy) -> Lazy:
    """Return the same lazy object, whose zarr arrays fail where their files are not the same."""
    if not active_client():
        return lazy
    import cloudpickle
    from distributed import Future

    # Pickling reaches all that a worker would be sent, however the object was built.
    kept: dict[int, Any] = {}

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, AsyncArray | np.ndarray | Future):
                return None
            kept[id(part)] = part
            return id(part)

    try:
        Finder(content := io.BytesIO()).dump(lazy)
    except (pickle.PicklingError, TypeError, ValueError, NotImplementedError):
        return lazy  # What cannot be sent is read by no worker.
    stores = {id(part.store): part.store for part in kept.values() if isinstance(part, AsyncArray)}
    for path in filter(None, map(_local_archive, stores.values())):
        if blind := blind_to(path):
            raise unseen_by(blind, path)
    checked = {
        place: _checked(part, root)
        for place, part in kept.items()
        if isinstance(part, AsyncArray) and (root := _local_root(part.store))
    }
    if not checked:
        return lazy

    class Rebuilder(pickle.Unpickler):  # It reads only the bytes that were written just above.
        def persistent_load(self, place: int) -> Any:
            return checked.get(place, kept[place])

    return Rebuilder(io.BytesIO(content.getvalue())).load()


def _layers(store: Any) -> Iterator[Any]:
    """Yield a store, and all that the wrappers of zarr, obstore and fsspec hold."""
    if store is not None and not isinstance(store, CheckedStore):
        yield store
        for name in ("_store", "store", "sync_fs", "fs", "origin", "of"):
            yield from _layers(getattr(store, name, None))


def _local_archive(store: Any) -> str | None:
    """A zip file is opened as it arrives, and a worker that lacks it would die of that."""
    for layer in _layers(store):
        is_local = isinstance(layer, OpenFile) and "file" in layer.fs.protocol
        if is_local or isinstance(layer, ZipStore):
            return str(layer.path)
    return None


def _local_root(store: Any) -> str | None:
    """Return where a store is, if that is on a disk or in a process's memory."""
    path = None
    for layer in _layers(store):
        path = getattr(layer, "root", None) or getattr(layer, "path", path)
        if (kind := type(layer).__name__) in ("LocalStore", "LocalFileSystem", "MemoryFileSystem"):
            return str(path or layer)
        # Only what it sends to a worker tells where a repository is.
        sent = pickle.dumps(layer) if kind == "IcechunkStore" else b""
        if found := re.search(rb"(?s)local_file_system.*?path[^/]*([ -~]*)", sent):
            return found[1].decode() or "the repository"
    return None


def chunk_bounds(array: Array | AsyncArray) -> list[Ints]:
    """Return, for each axis, where its files begin and end. A shard is one file."""
    try:
        lengths = array.shards or array.chunks
    except NotImplementedError:  # They differ in length.
        return [np.cumsum([0, *sizes]) for sizes in getattr(array, "write_chunk_sizes")]  # noqa: B009
    return [np.arange(0, n + step, step) for n, step in zip(array.shape, lengths, strict=True)]


def _checked(array: AsyncArray, root: str) -> AsyncArray:
    """The metadata show an absent store, and the first and last chunks most stale copies."""
    place, about = array.store_path, array.metadata
    last = tuple(max(len(bounds) - 2, 0) for bounds in chunk_bounds(array))
    names = "zarr.json", ".zarray", about.encode_chunk_key(last)
    present = [key for name in names if _size(place.store, key := (place / name).path) is not None]
    # An append changes the sizes of those files, but not of a first chunk that is not the last.
    first = (place / about.encode_chunk_key((0,) * array.ndim)).path
    sizes = dict.fromkeys(present) | ({first: size} if (size := _size(place.store, first)) else {})
    checked = copy.copy(array)
    store = CheckedStore(place.store, sizes, f"{root}/{place.path}".rstrip("/"))
    object.__setattr__(checked, "store_path", StorePath(store, place.path))
    return checked


def _size(store: Store, key: str) -> int | None:
    try:
        return sync(store.getsize(key))
    except Exception:  # Each kind of store has errors of its own.
        return None


class CheckedStore(WrapperStore[Store]):
    """A store that looks for some of its files wherever it arrives, and is unusable without them.

    Arriving raises nothing, as the scheduler unpacks it too, and needs no disk.
    """

    def __init__(self, store: Store, sizes: dict[str, int | None], path: str) -> None:
        """`sizes` has the files that must exist, with a size for those that must have it."""
        self._inner, self._sizes, self._path = store, sizes, path
        found = {key: _size(store, key) for key in sizes}
        self._is_seen = all(n is not None and sizes[key] in (None, n) for key, n in found.items())

    def __reduce__(self) -> Any:
        return type(self), (self._inner, self._sizes, self._path)

    @property
    def _store(self) -> Store:  # type: ignore[override]
        if not self._is_seen:
            from distributed import Worker

            # Zarr reads on a thread of its own, where Dask does not say whose task it is.
            addresses = [worker.address for worker in getattr(Worker, "_instances", ())]
            raise unseen_by(" ".join([*addresses, f"on {socket.gethostname()}"]), self._path)
        return self._inner
