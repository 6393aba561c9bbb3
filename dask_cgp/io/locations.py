"""Paths and URLs, resolved once through fsspec."""

import glob
import json
import os
import re
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import fsspec
import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem, make_path_posix
from fsspec.implementations.reference import ReferenceFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from dask_cgp.errors import InputError, warn
from dask_cgp.io import file_systems, references, remote, repositories
from dask_cgp.io.store_objects import ReadOnly, StoreFiles
from dask_cgp.options import ReadOptions
from dask_cgp.redaction import redact

STALE_LOCK_SECONDS = 60


@dataclass(frozen=True, repr=False)
class Location:
    fs: fsspec.AbstractFileSystem
    path: str  # with forward slashes, as fsspec lists them; empty at the root of an archive
    given: str
    listable: bool = True
    member: zarr.Group | zarr.Array | None = None  # what was asked for in this store
    holder: "Location | None" = None  # the repository or the references that give this store

    @classmethod
    def of(cls, url: Any, storage_options: dict[str, Any] | None = None) -> "Location":
        return cls._found(url, ReadOptions(storage_options=dict(storage_options or {})))

    @classmethod
    def of_input(cls, url: Any, options: ReadOptions) -> "Location":
        """`anonymous` and `requester_pays` are for the series alone, not for what is written."""
        if isinstance(url, Location):
            return url
        place = cls._found(url, options)
        if isinstance(store := getattr(place.fs, "store", None), ZipStore) and not store.read_only:
            raise InputError("A ZipStore that is open to writing is not whole. Pass its path.")
        place = place._unwrapped(options)
        if options.revision is not None and not place.snapshot:
            raise InputError(f"{place} is no Icechunk repository, so omit revision (--revision).")
        unsigned = (options.anonymous or options.requester_pays) and not place.holder
        if unsigned and not re.search(f"({'|'.join(remote.OBJECT_STORES)})://", place.given):
            warn("anonymous and requester_pays have no effect, as the input is in no bucket.")
        return place

    @classmethod
    def _found(cls, data: Any, options: ReadOptions) -> "Location":
        match data:
            case Location():
                return data
            case zarr.Group() | zarr.Array():
                return replace(cls._found(data.store, options), member=data)
            case LocalStore():
                return cls._found(data.root, options)
            case FsspecStore():
                return cls._of_mapper(data.fs, data.path)
            case fsspec.FSMap():
                return cls._of_mapper(data.fs, data.root)
            case _ if repositories.is_icechunk(data):
                return cls(repositories.files_of(data, options.revision), "", "the repository")
            case Store():
                named = f"the {type(data).__name__}"
                return cls(StoreFiles(data), "", named, data.supports_listing)
            case _ if references.are_references(data):
                return cls(references.file_system(data, options), "", "the references")
        if not isinstance(data, str | os.PathLike) or not (given := os.fspath(data)):
            raise InputError(f"Expected a path or a URL; got {type(data).__name__}.")
        if link := re.fullmatch(r"reference(?=:)(?:://(.*?))?(?:::(.*))?", given):
            return cls._of_references(link[2], options).inner(link[1] or "")
        return cls._on(*file_systems.resolve(given, options), given)

    @classmethod
    def _on(cls, fs: fsspec.AbstractFileSystem, path: str, given: str) -> "Location":
        listable = "http" not in fs.protocol
        if {*np.ravel(fs.protocol)} & remote.OBJECT_STORES:
            signs = (*remote.ZARR_MARKERS, *repositories.MARKERS)
            listable = remote.can_list(fs, path, given, signs)
        return cls(fs, path, given, listable)

    @classmethod
    def _of_mapper(cls, fs: fsspec.AbstractFileSystem, root: str) -> "Location":
        if isinstance(fs, ReferenceFileSystem):
            return cls(references.from_mapper(fs), root.strip("/"), "the references")
        path = file_systems.full_path(fs := file_systems.adopted(fs), fs._strip_protocol(root))
        return cls._on(fs, path, fs.unstrip_protocol(path))

    @classmethod
    def _of_references(cls, url: str | None, options: ReadOptions) -> "Location":
        """Open `reference://` with fsspec's names for the options."""
        given = dict(options.storage_options or {})
        source, protocol = given.pop("fo", url), given.pop("target_protocol", None)
        if protocol and isinstance(source, str) and "://" not in source:
            source = f"{protocol}://{source}"
        given |= given.pop("target_options", None) or {}
        given.pop("compression", None)  # The file's content tells it.
        place = source and cls._found(source, options := replace(options, storage_options=given))
        if not (place and isinstance((place := place._unwrapped(options)).fs, ReferenceFileSystem)):
            raise InputError("reference:// finds no kerchunk references. Pass their file's path.")
        return place

    def _unwrapped(self, options: ReadOptions) -> "Location":
        """Return the zarr store that a repository or references here stand for, or else this."""
        marker = next(filter(self.exists, (*remote.ZARR_MARKERS, *repositories.MARKERS)), None)
        if marker == "repo" and not self.inner(marker)._starts_with(repositories.MAGIC):
            marker = None  # Any folder may hold something of that name.
        if marker in repositories.MARKERS:
            repository = repositories.open_repository(self.fs, self.path, str(self))
            files = repositories.files_of(repository, options.revision)
            return Location(files, "", self.given, holder=self)
        with self._asking():
            if marker == ".zmetadata" and "record_size" in self.read_json(marker):
                found = references.from_parquet(self.fs, self.path)
            else:
                is_file = not marker and self.fs.isfile(self.path)
                found = references.from_json(self.fs, self.path, str(self)) if is_file else {}
        if not found:
            return self
        fs = references.file_system(found, options, self.given.rpartition("::")[2])
        return Location(fs, "", self.given, holder=self)

    def __repr__(self) -> str:
        return redact(self.given)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def snapshot(self) -> str | None:
        return self.fs.snapshot if isinstance(self.fs, StoreFiles) else None

    @property
    def has_versions(self) -> bool:
        return bool(self.snapshot) or not isinstance(self.fs, StoreFiles)

    @property
    def creates_atomically(self) -> bool:
        """Say whether, of two that create one file, just one succeeds. fsspec itself only looks."""
        return self.is_local or bool(
            {*np.ravel(self.fs.protocol)} & {*remote.OBJECT_STORES, "memory"}
        )

    @property
    def store(self) -> Any:
        """Return what zarr should be given to open this location."""
        if self.is_local:
            return self.path
        if isinstance(self.fs, StoreFiles):
            return StorePath(ReadOnly(self.fs.store), self.path)
        fs = file_systems.for_zarr(self.fs)
        store = remote.RemoteStore(fs, read_only=not self.listable, path=self.path)
        store.absent = None if self.listable else set()
        return store

    def _asking(self) -> AbstractContextManager[None]:
        return nullcontext() if self.is_local else remote.explaining(str(self))

    def _below(self, name: str) -> str:
        return f"{self.path}/{name}" if self.path and name else self.path or name

    def _relative(self, path: str) -> str:
        return path.strip("/").removeprefix(self.path.strip("/")).strip("/")

    def exists(self, name: str = "") -> bool:
        if "http" in self.fs.protocol and name:
            # A web server may refuse what it lacks, and would take the name as part of a query.
            with suppress(InputError):
                return "?" not in self.path and self.inner(name).exists()
            return False
        if not (self.listable or "http" in self.fs.protocol):
            return not name or remote.is_readable(self.fs, self._below(name))
        with self._asking():
            return self.fs.exists(self._below(name))

    def is_zarr(self) -> bool:
        return any(self.exists(marker) for marker in remote.ZARR_MARKERS)

    def contains(self, other: Self) -> bool:
        """Say whether `other` is this location or lies inside it."""
        outer, inner = self.holder or self, other.holder or other
        alike = outer.fs.protocol == inner.fs.protocol
        return alike and f"{inner.path}/".startswith(f"{outer.path}/")

    def files(self) -> list[str]:
        """List every file below this location, relative to it. A marker of a folder is none."""
        self.fs.invalidate_cache(self.path)
        with self._asking():
            return [self._relative(name) for name in self.fs.find(self.path) if name[-1] != "/"]

    def matches(self) -> list[str]:
        """List the paths that fit this one as a glob."""
        with self._asking():
            found = self.fs.glob(self.path)
        if self.is_local:  # fsspec looks into no folder that is a link, as a shell does.
            every = sorted(glob.glob(self.path, include_hidden=True))  # noqa: PTH207
            linked = {os.path.realpath(path): make_path_posix(path) for path in every}
            found += [linked[real] for real in linked.keys() - map(os.path.realpath, found)]
        return sorted(found)

    def entries(self) -> list[str]:
        """List the files and folders directly in this one."""
        self.fs.invalidate_cache(self.path)
        with self._asking():
            names = self.fs.ls(self.path, detail=False) if self.exists() else []
        return list(filter(None, map(self._relative, names)))

    def first_bytes(self) -> bytes:
        with self._asking(), self.fs.open(self.path, "rb") as file:
            return file.read(8)

    def _starts_with(self, mark: bytes) -> bool:
        with self._asking():
            return self.fs.isfile(self.path) and self.first_bytes().startswith(mark)

    def inner(self, name: str) -> Self:
        name = name.strip("/")
        return replace(self, path=self._below(name), given=f"{self.given.rstrip('/')}/{name}")

    def read(self, name: str = "") -> bytes:
        with self._asking():
            return self.fs.cat_file(self._below(name))

    def write(self, name: str, content: bytes, only_new: bool = False) -> None:
        """Write a file that is never seen in part. With `only_new`, fail if it exists."""
        path = f"{self.path}/{name}"
        if not self.is_local:
            with self._asking():
                self.fs.pipe_file(path, content, mode="create" if only_new else "overwrite")
            return
        partial = Path(f"{path}.{uuid.uuid4().hex}.partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            self.fs.pipe_file(str(partial), content)
            (_place_new if only_new else Path.replace)(partial, Path(path))
        finally:
            partial.unlink(missing_ok=True)

    def remove(self, *names: str) -> None:
        """Remove files, and any folders on a disk that this leaves empty."""
        for name in names:
            with suppress(FileNotFoundError), self._asking():
                self.fs.rm_file(f"{self.path}/{name}")
            for folder in Path(name).parents[:-1] if self.is_local else ():
                with suppress(OSError):
                    Path(self.path, folder).rmdir()

    def versions(self, names: Sequence[str] | None = None) -> dict[str, str]:
        """Return a mark that changes when the file does: for those of `names` here, or for all."""
        self.fs.invalidate_cache(self.path)
        with self._asking():
            if names is None and not self.fs.isfile(self.path):
                listed = self.fs.find(self.path, detail=True)
                found = {self._relative(name): about for name, about in listed.items()}
            else:
                names = [""] if names is None else names
                with ThreadPoolExecutor(1 if self.is_local else remote.QUESTIONS_AT_ONCE) as pool:
                    found = dict(zip(names, pool.map(self._about, names), strict=True))
        marks = {name: remote.version(about) for name, about in found.items() if about}
        links = [name for name in marks if names is None and found[name].get("islink")]
        for name in links if self.is_local else ():  # A listing tells of the link, not the file.
            del marks[name]
            link = Path(self.path, name)
            if link.exists() and not any(map(link.samefile, link.parents)):
                behind = self.inner(name).versions().items()
                marks |= {f"{name}/{below}".rstrip("/"): mark for below, mark in behind}
        return marks

    def _about(self, name: str) -> dict[str, Any] | None:
        try:
            return self.fs.info(self._below(name))
        except Exception as error:
            absent = isinstance(error, FileNotFoundError | NotADirectoryError)
            if absent or (not self.listable and remote.is_refusal(error)):
                return None
            raise

    def read_json(self, name: str) -> dict[str, Any]:
        """Return a JSON object stored here, or an empty one if it is absent or unreadable."""
        try:
            content = json.loads(self.read(name))
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return {}
        return content if isinstance(content, dict) else {}


def _place_new(partial: Path, path: Path) -> None:
    """Give a whole file a name that must not exist yet."""
    try:
        return os.link(partial, path)
    except FileExistsError:
        raise
    except OSError:  # SMB shares and FAT have no hard links, but a folder is made only once.
        lock = path.with_name(f"{path.name}.lock")
    while True:
        with suppress(FileExistsError):
            lock.mkdir()
            break
        with suppress(FileNotFoundError):
            if time.time() - lock.stat().st_mtime > STALE_LOCK_SECONDS:  # Its holder was killed.
                lock.rmdir()
        time.sleep(0.05)
    try:
        if path.exists():
            raise FileExistsError(path)
        partial.replace(path)
    finally:
        lock.rmdir()


PathOrUrl: TypeAlias = str | os.PathLike[str] | Location
StoreObject: TypeAlias = Store | fsspec.FSMap


def is_location(data: object) -> bool:
    """Say whether this names stored data: a path, a URL, or an object that stands for one."""
    kinds = str | os.PathLike | Location | StoreObject | zarr.Group | zarr.Array
    return (
        isinstance(data, kinds) or repositories.is_icechunk(data) or references.are_references(data)
    )
