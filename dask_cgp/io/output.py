"""Write a zarr store without harming anything that dask-cgp did not write."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from dask_cgp.errors import InputError, listing
from dask_cgp.io.locations import Location
from dask_cgp.io.remote import explained
from dask_cgp.io.store_objects import StoreFiles

_ROOT_FILES = {".zattrs", ".zgroup", ".zmetadata", ".DS_Store", ".dask-cgp-probe"}
_ARRAY_FILE = re.compile(r"(?P<array>[^/]+)/(\.zarray|\.zattrs|\.DS_Store|\d+(\.\d+)*)")


PROBE = ".dask-cgp-probe"
SPARE_COPY = re.compile(r"\.incoming-(?P<time>\d+)-[0-9a-f]{32}\.zip")


def spare_copies(location: Location) -> list[str]:
    """List the whole results that stand in for one being replaced, newest first."""
    names = location.entries() if location.listable and not location.is_local else []
    return sorted(filter(SPARE_COPY.fullmatch, names), reverse=True)


def check_file(location: Location, overwrite: bool) -> None:
    if location.fs.isdir(location.path):
        raise InputError(f"{location} is a folder. Give a file's name.")
    if location.exists() and not overwrite:
        raise InputError(f"{location} exists. Pass overwrite=True (--overwrite) to replace it.")


def write_file(location: Location, content: bytes, overwrite: bool) -> None:
    check_file(location, overwrite)
    folder, _, name = location.path.rpartition("/")
    replace(location, path=folder).write(name, content)


def check_parents(location: Location) -> None:
    parents = [parent for parent in Path(location.path).parents if parent.exists()]
    if not parents or not parents[0].is_dir() or not os.access(parents[0], os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {location}: its parent is not a writable folder.")
    for parent in parents:
        if Location.of(parent).is_zarr():
            raise InputError(f"{location} is inside the zarr store {parent}. Write beside it.")


def check_writable(location: Location) -> None:
    """Try a write now, so that a refusal does not wait for the work to be done."""
    probe = f"{location.path}/{PROBE}"
    try:
        location.fs.pipe_file(probe, b"")
    except Exception as error:  # Each client library has errors of its own.
        raise explained(error, str(location)) from None
    with suppress(OSError):
        location.fs.rm_file(probe)


def _can_hold(target: Location, kind: str) -> bool:
    """Workers write series, and would write to their own copies of a store object."""
    if target.member is not None or target.snapshot or target.fs.protocol == "reference":
        return False
    return not isinstance(target.fs, StoreFiles) or (kind == "result" and target.listable)


@dataclass(frozen=True)
class Output:
    """Where a store will go. `kind` is its `dask_cgp` attribute; only its like is replaced."""

    location: Location
    kind: Literal["result", "series"]
    overwrite: bool

    def check(self, inputs: Sequence[Location] = ()) -> None:
        """Raise now whatever would otherwise go wrong after the work is done."""
        target = self.location
        if not _can_hold(target, self.kind):
            raise InputError(f"Cannot write a {self.kind} to {target}. Give a path or a URL.")
        for source in inputs:
            if source.contains(target) or target.contains(source):
                raise InputError(
                    f"The output {target} overlaps the input {source}. Write elsewhere."
                )
        if target.is_local:
            check_parents(target)
        elif inputs:
            check_writable(target)
        if target.fs.isfile(target.path):
            raise InputError(f"{target} is an existing file. Choose another output.")
        if self._is_vacant():
            return
        if target.read_json(".zattrs").get("dask_cgp") != self.kind and not spare_copies(target):
            raise InputError(
                f"{target} exists and is not a dask-cgp {self.kind}, so it is never replaced. "
                "Choose another output."
            )
        if not self.overwrite:
            raise InputError(
                f"{target} already holds a {self.kind}. Pass overwrite=True (--overwrite) to "
                "replace it."
            )
        if isinstance(target.fs, StoreFiles) and not target.fs.store.supports_deletes:
            raise InputError(f"Nothing in {target} can be replaced. Save to a new store.")
        if foreign := self._foreign_files():
            raise InputError(
                f"{target} also holds files that dask-cgp did not write "
                f"({listing(foreign, most=3)}). Move them, or choose another output."
            )

    @contextmanager
    def writing(self) -> Iterator[Location]:
        """Yield the place to write to. On a disk, it becomes the output only once it is whole."""
        self.check()
        target = self.location
        if not target.is_local:
            if not self._is_vacant():
                target.fs.rm(target.path, recursive=True)
            yield target
            return
        final = Path(target.path)
        final.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{final.name}.partial-", dir=final.parent))
        try:
            yield replace(target, path=(scratch / "new").as_posix())
            self.check()  # The write may have taken long.
            if final.exists():
                final.rename(scratch / "old")
            (scratch / "new").rename(final)
        finally:
            if (scratch / "old").exists() and not final.exists():
                (scratch / "old").rename(final)
            shutil.rmtree(scratch, ignore_errors=True)

    def _is_vacant(self) -> bool:
        return all(name == PROBE for name in self.location.entries())

    def _foreign_files(self) -> list[str]:
        files = self.location.files()
        described = self.location.read_json(".zmetadata").get("metadata") or files
        # While a result is being replaced, its files are those of two results.
        arrays = {
            name.removesuffix("/.zarray")
            for name in (files if spare_copies(self.location) else described)
        }

        def is_ours(name: str) -> bool:
            match = _ARRAY_FILE.fullmatch(name)
            return (
                name in _ROOT_FILES
                or SPARE_COPY.fullmatch(name) is not None
                or (match is not None and match["array"] in arrays)
            )

        return [name for name in files if not is_ours(name)]
