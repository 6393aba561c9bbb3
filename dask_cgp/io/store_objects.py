"""Any zarr store object, seen as files, so that it is checked and written as a folder is."""

from typing import Any

import fsspec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import StorePath, WrapperStore, ZipStore

from dask_cgp.errors import InputError
from dask_cgp.io import remote


class StoreFiles(fsspec.AbstractFileSystem):
    """Only a store of Icechunk has a `snapshot`. Of any other, no change can be noticed."""

    protocol, cachable = "zarr-store", False

    def __init__(self, store: Any, snapshot: str | None = None) -> None:
        super().__init__()
        self.store, self.snapshot = store, snapshot
        is_closed_zip = isinstance(store, ZipStore) and not store._is_open
        if is_closed_zip and store._zmode == "w" and store.path.exists():
            raise InputError(f'mode="w" would empty {store.path}. Use mode="r", or a new file.')
        sync(StorePath.open(store, ""))

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        if not (key := path.strip("/")):
            return {"name": key, "type": "directory"}
        if not sync(self.store.exists(key)):
            self.cat_file(key)  # Some stores say no at a fault, which this tells from absence.
        return self._about(key)

    def _about(self, key: str) -> dict[str, Any]:
        return {"name": key, "type": "file", "ETag": self.snapshot}

    def ls(self, path: str, detail: bool = False, **_: Any) -> list[str]:
        return [f"{path}/{name}" for name in collect_aiterator(self.store.list_dir(path))]

    def find(self, path: str, detail: bool = False, **_: Any) -> Any:
        keys = collect_aiterator(self.store.list_prefix(path and f"{path}/"))
        return {key: self._about(key) for key in keys} if detail else list(keys)

    def cat_file(self, path: str, start: Any = None, end: Any = None, **_: Any) -> bytes:
        if (found := sync(self.store.get(path.strip("/"), default_buffer_prototype()))) is None:
            raise FileNotFoundError(path)
        return found.to_bytes()[start:end]

    def pipe_file(self, path: str, value: bytes, **_: Any) -> None:
        sync(self.store.set(path.strip("/"), default_buffer_prototype().buffer.from_bytes(value)))

    def rm_file(self, path: str) -> None:
        sync(self.store.delete(path.strip("/")))


class ReadOnly(WrapperStore[Any]):
    """Its faults are told as a remote store's are. Not every store can make itself read-only."""

    read_only = True

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with remote.explaining(f"{key} in the {type(self._store).__name__}"):
            return await super().get(key, prototype, byte_range)
