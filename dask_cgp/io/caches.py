"""Local copies of remote files, for URLs that begin with `simplecache::` or its like.

fsspec's own caches serve a copy after the file has changed, and while it is still being fetched.
"""

import tempfile
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import fsspec

from dask_cgp.engine.codec import digest
from dask_cgp.io import remote

CACHES = ("simplecache", "filecache", "blockcache", "cached")
_LEFT_TO_THE_ORIGIN = (
    "protocol _strip_protocol invalidate_cache info exists isfile isdir ls find glob pipe "
    "pipe_file rm rm_file"
).split()
_temporary_folder = cache(tempfile.TemporaryDirectory)  # One for each process, until it ends.


class CheckedCache(fsspec.AbstractFileSystem):
    """Each read asks the origin for the file's version, and a copy serves only that version."""

    cachable = False

    def __init__(self, origin: fsspec.AbstractFileSystem, folder: str | None) -> None:
        super().__init__()
        self.origin, self.folder = origin, Path(folder or _temporary_folder().name, "dask-cgp")
        for name in _LEFT_TO_THE_ORIGIN:
            setattr(self, name, getattr(origin, name))

    def _open(self, path: str, mode: str = "rb", **_: Any) -> Any:
        if mode == "rb" and remote.is_dated(about := self.origin.info(path)):
            # A cache that is cleared meanwhile must not make the file pass for absent.
            with suppress(FileNotFoundError, NotADirectoryError):
                return fsspec.filesystem("file").open(self._copy(path, remote.version(about)))
        return self.origin.open(path, mode)

    def _copy(self, path: str, version: str) -> Path:
        folder = self.folder / digest(path)
        if (copy := folder / f"{digest(version)}.copy").exists():
            return copy
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            self.origin.get_file(path, str(partial))
            for outdated in {*folder.glob("*.copy")} - {copy}:
                outdated.unlink(missing_ok=True)
            return partial.replace(copy)
        finally:
            partial.unlink(missing_ok=True)
