"""Kerchunk references: a zarr store whose chunks are ranges of bytes in other files.

They are parsed here, since fsspec would render their templates, and open any protocol they name.
"""

import asyncio
import base64
import io
import json
import re
import uuid
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache
from gzip import BadGzipFile
from json import JSONDecodeError
from lzma import LZMAError
from typing import Any

import fsspec
import numpy as np
from fsspec.compression import compr
from fsspec.implementations.reference import ReferenceFileSystem

from dask_cgp.engine.codec import digest
from dask_cgp.errors import InputError, extra
from dask_cgp.io import remote
from dask_cgp.io.file_systems import adopted, full_path, resolve
from dask_cgp.options import ReadOptions

_PROTOCOLS = {None, "file", "memory", *remote.WEB, *remote.OBJECT_STORES}
_PACKED = {"gzip": b"\x1f\x8b", "bz2": b"BZh[1-9]1AY", "xz": b"\xfd7zXZ"}


def are_references(content: object) -> bool:
    refs = content.get("refs", content) if isinstance(content, dict) else None
    return isinstance(refs, dict) and not refs.keys().isdisjoint(remote.ZARR_MARKERS)


class References(ReferenceFileSystem):
    """`targets` has the file system and the path of each URL."""

    def __init__(self, refs: dict[str, Any], targets: dict[str, Any], **options: Any) -> None:
        super().__init__(refs, fs={}, **options)
        self.targets, self._version = targets, cache(self._ask_version)

    def cat_file(self, path: str, start: Any = None, end: Any = None, **_: Any) -> bytes:
        if (ref := self.references.get(path.strip("/"))) is None:
            raise FileNotFoundError(path)
        if isinstance(ref, bytes):
            return ref[start:end]
        (fs, target), span = self.targets[ref[0]], (ref[1], sum(ref[1:])) if ref[1:] else ()
        mend = "Restore it, or make the references again."
        try:
            with remote.explaining(ref[0]):
                content = fs.cat_file(target, **dict(zip(("start", "end"), span, strict=False)))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            missing: Any = InputError(f"The references name {ref[0]}, which is missing. {mend}")
            missing.filename = target  # If only a worker misses it, the client then says so.
            raise missing from None
        if span and len(content) != ref[2]:
            raise InputError(f"{ref[0]} is shorter than the references say. {mend}")
        return content[start:end]

    async def _cat_file(self, path: str, start: Any = None, end: Any = None, **_: Any) -> bytes:
        return await asyncio.to_thread(self.cat_file, path, start, end)

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        if (ref := self.references.get(path)) is None:
            raise FileNotFoundError(path)
        parts = [ref.hex()] if isinstance(ref, bytes) else [ref, self._version(ref[0])]
        return {"name": path, "type": "file", "ETag": digest(parts)}

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        return super().ls(path.strip("/"), detail)

    def find(self, path: str, detail: bool = False, **_: Any) -> Any:
        keys = [key for key in self.references if key.startswith(path and f"{path}/")]
        with ThreadPoolExecutor(remote.QUESTIONS_AT_ONCE) as pool:
            return dict(zip(keys, pool.map(self.info, keys), strict=True)) if detail else keys

    def _ask_version(self, url: str) -> str:
        fs, path = self.targets[url]
        try:
            about = fs.info(path)
        except FileNotFoundError:  # It is an error only if it is read.
            return "missing"
        return remote.version(about) if remote.is_dated(about) else uuid.uuid4().hex


def from_json(fs: fsspec.AbstractFileSystem, path: str, shown: str) -> Any:
    """Return the references in a file, compressed or not, or None if it holds something else."""
    with fs.open(path, "rb", block_size=2**16) as file, suppress(JSONDecodeError, UnicodeError):
        start = file.read(8)
        unpacked = compr[next((n for n, mark in _PACKED.items() if re.match(mark, start)), None)]
        file.seek(0)
        try:
            if unpacked(file, mode="rb").read(64).lstrip().startswith(b"{"):
                content = json.load(unpacked(io.BytesIO(fs.cat_file(path)), mode="rb"))
                return content if are_references(content) else None
        except (EOFError, zlib.error, BadGzipFile, LZMAError):
            raise InputError(f"{shown} is cut short or damaged. Fetch it again.") from None
    return None


def from_parquet(fs: fsspec.AbstractFileSystem, path: str) -> dict[str, Any]:
    about = json.loads(fs.cat_file(f"{path}/.zmetadata"))
    refs, size = dict(about["metadata"]), about["record_size"]
    for name in [key.removesuffix("/.zarray") for key in refs if key.endswith("/.zarray")]:
        array = json.loads(_inline(refs[f"{name}/.zarray"]))
        separator = array.get("dimension_separator") or "."
        cells = list(np.ndindex(*-(-np.array(array["shape"] or [1]) // (array["chunks"] or 1))))
        for first in range(0, len(cells), size):
            try:
                content = io.BytesIO(
                    fs.cat_file(file := f"{path}/{name}/refs.{first // size}.parq")
                )
            except FileNotFoundError:
                raise InputError(f"The references lack {file}. Make them again.") from None
            rows = extra("pyarrow.parquet", "tables").read_table(content).to_pylist()
            for cell, row in zip(cells[first : first + size], rows, strict=False):
                span = [row["offset"], row["size"]] if row.get("size") else []
                if ref := row.get("raw") or (row.get("path") and [row["path"], *span]):
                    refs[f"{name}/{separator.join(map(str, cell))}"] = ref
    return refs


def _inline(value: Any) -> bytes:
    value = json.dumps(value) if isinstance(value, dict) else value
    value = value.encode() if isinstance(value, str) else value
    return base64.b64decode(value[7:]) if value.startswith(b"base64:") else value


def from_mapper(fs: ReferenceFileSystem) -> References:
    """Read the user's own references through the user's own file systems."""
    refs = fs.references
    content = refs if isinstance(refs, dict) else from_parquet(adopted(refs.fs), refs.root)

    def target(url: str) -> tuple[Any, str]:
        own = fs.fss.get(fsspec.core.split_protocol(url)[0])
        own = adopted(own) if own else resolve(url, ReadOptions())[0]
        return own, full_path(own, own._strip_protocol(url))

    return _checked(content, target)


def file_system(content: dict[str, Any], options: ReadOptions, home: str = "") -> References:
    """The storage options are for the host of the references, at `home`, unless that is a disk."""
    given, opened = options.storage_options or {}, dict[str, Any]()

    def target(url: str) -> tuple[Any, str]:
        if "://" not in url and given.get("remote_protocol"):
            url = f"{given['remote_protocol']}://{url}"
        if (host := _host(url)) not in opened:
            own = given.get("remote_options", given if _host(home) in ("", host) else {})
            opened[host] = resolve(url, replace(options, storage_options=own))[0]
        return opened[host], full_path(opened[host], opened[host]._strip_protocol(url))

    return _checked(content, target)


def _host(url: str) -> str:
    protocol, rest = fsspec.core.split_protocol(url)
    if protocol in remote.WEB:
        return f"{protocol}://{rest.partition('/')[0]}"
    return "" if protocol in (None, "file") else remote.EXTRAS.get(protocol, protocol)


def _checked(content: dict[str, Any], target: Callable[[str], Any]) -> References:
    templates, refs, targets = content.get("templates", {}), dict[str, Any](), set()
    try:
        if content.get("gen") or any("{{" in text for text in templates.values()):
            raise ValueError("generated references and nested templates are programs, never run")
        for key, ref in content.get("refs", content).items():
            if not isinstance(ref, list | tuple):
                refs[key] = _inline(ref)
                continue
            url = re.sub(r"{{\s*(\w+)\s*}}", lambda name: templates[name[1]], ref[0])
            if "{{" in url or "::" in url or fsspec.core.split_protocol(url)[0] not in _PROTOCOLS:
                raise ValueError(f"{url} is not a plain path, or a URL of a bucket or of the web")
            if len(ref) > 1 and (len(ref) != 3 or min(ref[1:]) < 0):
                raise ValueError(f"{key} needs an offset and a length")
            refs[key] = [url, *map(int, ref[1:])]
            targets.add(url)
    except (ValueError, TypeError, AttributeError, LookupError) as error:
        raise InputError(
            f"Cannot use these references: {error}. Write each out as [url, offset, length]."
        ) from None
    return References(refs, {url: target(url) for url in targets})
