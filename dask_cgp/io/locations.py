"""Paths and URLs, resolved once through fsspec."""

import json
import os
import re
import uuid
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dask_cgp.errors import InputError

PathOrUrl: TypeAlias = str | os.PathLike[str]
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


@dataclass(frozen=True)
class Location:
    fs: fsspec.AbstractFileSystem
    path: str
    given: str

    @classmethod
    def of(cls, url: PathOrUrl) -> Self:
        if not isinstance(url, str | os.PathLike) or not os.fspath(url):
            raise InputError(f"Expected a path or a URL; got {type(url).__name__}.")
        given = os.fspath(url)
        try:
            fs, path = fsspec.url_to_fs(given)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot reach {_without_secrets(given)}: {error}") from None
        # Absolute, because workers have working folders of their own.
        return cls(
            fs,
            os.path.realpath(path) if isinstance(fs, LocalFileSystem) else path.rstrip("/"),
            given,
        )

    def __str__(self) -> str:
        return _without_secrets(self.given)

    __repr__ = __str__

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def store(self) -> str:
        """Return what zarr should be given to open this location."""
        return self.path if self.is_local else self.given

    def exists(self, name: str = "") -> bool:
        return self.fs.exists(f"{self.path}/{name}" if name else self.path)

    def is_zarr(self) -> bool:
        return any(self.exists(marker) for marker in ZARR_MARKERS)

    def contains(self, other: Self) -> bool:
        """Say whether `other` is this location or lies inside it."""
        return self.fs.protocol == other.fs.protocol and f"{other.path}/".startswith(
            f"{self.path}/"
        )

    def files(self) -> list[str]:
        """List every file below this location, relative to it."""
        self.fs.invalidate_cache(self.path)
        return [name.removeprefix(f"{self.path}/") for name in self.fs.find(self.path)]

    def first_bytes(self) -> bytes:
        with self.fs.open(self.path, "rb") as file:
            return file.read(8)

    def inner(self, name: str) -> Self:
        name = name.strip("/")
        return replace(self, path=f"{self.path}/{name}", given=f"{self.given.rstrip('/')}/{name}")

    def read(self, name: str) -> bytes:
        return self.fs.cat_file(f"{self.path}/{name}")

    def write(self, name: str, content: bytes) -> None:
        """Write a file that is never seen in part."""
        path = f"{self.path}/{name}"
        if not self.is_local:
            self.fs.pipe_file(path, content)
            return
        partial = f"{path}.{uuid.uuid4().hex}.partial"
        self.fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        self.fs.pipe_file(partial, content)
        Path(partial).replace(path)

    def versions(self) -> dict[str, str]:
        """Return, for each file here, a mark that changes when the file does."""
        self.fs.invalidate_cache(self.path)
        marks = ("size", "mtime", "ETag", "etag", "generation", "LastModified", "created")
        return {
            name.removeprefix(self.path).lstrip("/"): str([about.get(mark) for mark in marks])
            for name, about in self.fs.find(self.path, detail=True).items()
        }

    def read_json(self, name: str) -> dict[str, Any]:
        """Return a JSON object stored here, or an empty one if it is absent or unreadable."""
        try:
            content = json.loads(self.read(name))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return {}
        return content if isinstance(content, dict) else {}


def _without_secrets(url: str) -> str:
    """Hide a password or a signed query.

    >>> _without_secrets("https://ada:hunter2@example.org/x.zarr?sig=abc")
    'https://***@example.org/x.zarr?***'
    """
    if "://" not in url:
        return url
    return re.sub(r"\?.*", "?***", re.sub(r"://[^/]*@", "://***@", url))
