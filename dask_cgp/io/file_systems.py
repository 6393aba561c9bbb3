"""The fsspec file system for a URL, or in place of the user's: one that tells faults apart."""

import inspect
import os
from dataclasses import replace
from tarfile import TarError
from typing import Any
from zipfile import BadZipFile

import fsspec
import numpy as np
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem, make_path_posix

from dask_cgp.errors import InputError
from dask_cgp.io import remote
from dask_cgp.io.caches import CACHES, CheckedCache
from dask_cgp.options import ReadOptions
from dask_cgp.redaction import remember

ARCHIVES = ("zip", "tar")
_OF_CACHES = inspect.signature(CachingFileSystem.__init__).parameters.keys()
_OF_REFERENCES = ("remote_options", "remote_protocol")
_OF_OTHER_LINKS = {*CACHES, *ARCHIVES, *remote.OBJECT_STORES, *remote.WEB, *_OF_REFERENCES}


def resolve(url: str, options: ReadOptions) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the file system and the path. A chain, such as `zip::s3://...`, is built by link."""
    remember(given := options.storage_options or {})
    link, _, rest = url.partition("::")
    protocol, path = fsspec.core.split_protocol(f"{link}://" if rest and link.isalpha() else link)
    own = given.get(protocol, {})
    try:
        if rest and protocol in (*CACHES, *ARCHIVES):
            inner = {n: v for n, v in given.items() if n not in _OF_CACHES and n != protocol}
            inner |= given.get("target_options") or {}
            fs, below = resolve(rest, replace(options, storage_options=inner))
            if protocol in CACHES:
                return _cached(fs, (given | own).get("cache_storage", "TMP")), path or below
            return archive(protocol, fs, below, url, own), path.strip("/")
        if "reference" in (link.partition("://")[0] for link in url.split("::")):
            raise ValueError("reference must be the first link of a chain")
        if not rest:
            given = {n: v for n, v in given.items() if n not in _OF_OTHER_LINKS} | own
            given = remote.as_reader(protocol, options.anonymous, options.requester_pays) | given
        fs, path = fsspec.url_to_fs(
            url, **remote.with_defaults(protocol, given) if protocol else {}
        )
    except InputError:
        raise
    except (ImportError, ValueError, TypeError, FileNotFoundError, BadZipFile) as error:
        missing = isinstance(error, ImportError) and protocol in remote.EXTRAS
        cause = f"pip install 'dask-cgp[{remote.EXTRAS[protocol]}]'" if missing else error
        raise InputError(f"Cannot reach {url}: {cause}") from None
    return adopted(fs), full_path(fs, path)


def archive(kind: str, fs: Any, path: str, shown: str, options: Any = None) -> Any:
    with remote.explaining(shown):
        try:
            file = fsspec.core.OpenFile(fs, path) if kind == "zip" else fs.open(path)
            return fsspec.filesystem(kind, fo=file, **options or {})
        except (BadZipFile, TarError, FileNotFoundError) as error:
            if type(error.__context__) is ConnectionError:  # zipfile takes that for damage.
                raise error.__context__ from None
            cause = "there is no such file" if isinstance(error, OSError) else error
            raise InputError(f"Cannot reach {shown}: {cause}") from None


def full_path(fs: fsspec.AbstractFileSystem, path: str) -> str:
    """On a disk it is absolute, because workers have working folders of their own."""
    local = isinstance(fs, LocalFileSystem)
    return make_path_posix(os.path.realpath(path)) if local else path.rstrip("/")


def adopted(fs: fsspec.AbstractFileSystem) -> fsspec.AbstractFileSystem:
    if isinstance(fs, AsyncFileSystemWrapper):
        return adopted(fs.sync_fs)
    if isinstance(fs, CachingFileSystem):
        return _cached(adopted(fs.fs), fs.storage_options.get("cache_storage", "TMP"))
    remember(options := fs.storage_options)
    if type(fs).__name__ == "HTTPFileSystem":
        from dask_cgp.io.web import PatientHTTP  # It needs aiohttp, which is optional.

        return PatientHTTP(*fs.storage_args, **options | {"asynchronous": False})
    if fs.async_impl and fs.asynchronous:
        return type(fs)(*fs.storage_args, **options | {"asynchronous": False})
    return fs


def for_zarr(fs: fsspec.AbstractFileSystem) -> fsspec.AbstractFileSystem:
    if not fs.async_impl:
        return AsyncFileSystemWrapper(fs, asynchronous=True)
    return type(fs)(*fs.storage_args, **fs.storage_options | {"asynchronous": True})


def _cached(fs: fsspec.AbstractFileSystem, folders: Any) -> CheckedCache:
    folder = str(np.ravel(folders)[-1])
    return CheckedCache(fs, None if folder == "TMP" else LocalFileSystem._strip_protocol(folder))
