"""Icechunk repositories, read at one snapshot, so that every worker sees the same data."""

import os
import re
from typing import Any

import fsspec
import numpy as np

from dask_cgp.errors import InputError, extra, listing
from dask_cgp.io import remote
from dask_cgp.io.store_objects import StoreFiles

# Format 1 always has the first, and format 2 the last. Those made since Icechunk 1 have the second.
MARKERS = ("refs/branch.main/ref.json", "snapshots/1CECHNKREP0F1RSTCMT0", "repo")
MAGIC = "ICE🧊".encode()
_OPEN_IT = "Open it with icechunk.Repository.open, and pass that."
_UPGRADE = "On Python 3.12 or newer: pip install --upgrade icechunk"


def is_icechunk(data: object) -> bool:
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    return any(("icechunk", name) in kinds for name in ("Repository", "Session", "IcechunkStore"))


def files_of(given: Any, revision: str | None) -> StoreFiles:
    """Take a repository, a session or a session's store."""
    if hasattr(given, "readonly_session"):
        with remote.explaining("the Icechunk repository"):
            session = given.readonly_session(snapshot_id=_snapshot(given, revision))
    elif revision is not None:
        raise InputError("A session is at its own snapshot. Omit revision, or pass the repository.")
    elif not (session := getattr(given, "session", given)).read_only:
        raise InputError(
            "A writable Icechunk session can be neither read nor saved to. Commit, and pass the "
            "repository. Give a path or a URL to save to."
        )
    return StoreFiles(session.store, session.snapshot_id)


def _snapshot(repository: Any, revision: str | None) -> str:
    if revision is None:
        return repository.lookup_branch("main")
    branches, tags = sorted(repository.list_branches()), sorted(repository.list_tags())
    found = {repository.lookup_branch(revision)} if revision in branches else set()
    found |= {repository.lookup_tag(revision)} if revision in tags else set()
    if len(found) > 1:
        raise InputError(
            f"{revision!r} is both a branch and a tag. Give one of {listing(sorted(found))}."
        )
    if not found and re.fullmatch(r"[0-9A-HJKMNP-TV-Z]{19}[0G]", revision):
        try:
            found = {repository.lookup_snapshot(revision).id}
        except Exception as error:  # Icechunk has one type for all errors.
            if not re.search("not found|No such file|NoSuchKey", str(error)):
                raise
    if not found:
        raise InputError(
            f"The repository has no revision {revision!r}. Give a snapshot's id, a branch "
            f"({listing(branches)}) or a tag ({listing(tags) or 'it has none'})."
        )
    return found.pop()


def open_repository(fs: fsspec.AbstractFileSystem, path: str, shown: str) -> Any:
    icechunk = extra("icechunk", "icechunk")
    if "ICECHUNK_LOG" not in os.environ:  # It warns readers of risks that only writers run.
        icechunk.set_logs_filter("error")
    with remote.explaining(shown):
        storage = _storage(icechunk, getattr(fs, "origin", fs), path, shown)
        if not icechunk.Repository.exists(storage):
            raise InputError(f"{shown} is damaged, or needs a newer icechunk. {_UPGRADE}")
        return icechunk.Repository.open(storage)


def _storage(icechunk: Any, fs: fsspec.AbstractFileSystem, path: str, shown: str) -> Any:
    """Icechunk has clients of its own, so fsspec's options are put in its words."""
    protocols, given = {*np.ravel(fs.protocol)}, fs.storage_options
    bucket, _, prefix = path.partition("/")
    if "file" in protocols:
        return icechunk.local_filesystem_storage(path)
    if "s3" in protocols and not {"profile", "session"} & given.keys():
        return icechunk.s3_storage(bucket=bucket, prefix=prefix, **_s3_options(fs))
    token = given.get("token", "google_default")
    if "gcs" in protocols and token in ("anon", "google_default") and "endpoint_url" not in given:
        access = "anonymous" if token == "anon" else "from_env"
        return icechunk.gcs_storage(bucket=bucket, prefix=prefix, **{access: True})
    if "http" in protocols:
        return _web_storage(icechunk, path, given.get("headers"), shown)
    raise InputError(f"{shown} is an Icechunk repository that no URL can open here. {_OPEN_IT}")


def _web_storage(icechunk: Any, url: str, headers: Any, shown: str) -> Any:
    version = tuple(map(int, re.findall(r"\d+", icechunk.__version__)))
    if version < ((2, 1) if headers else (2, 0)):
        raise InputError(f"{shown} needs a newer icechunk, or to be downloaded. {_UPGRADE}")
    # Its own limit is on a whole transfer. Earlier versions have no other to end a stalled one.
    limits = {"timeout": "1day", "read_timeout": "30s"} if version >= (2, 1, 2) else None
    return icechunk.http_storage(url, limits, **{"headers": headers} if headers else {})


def _s3_options(fs: Any) -> dict[str, Any]:
    given, client = fs.storage_options, fs.client_kwargs
    endpoint = given.get("endpoint_url") or client.get("endpoint_url")
    keys = {
        "access_key_id": fs.key or client.get("aws_access_key_id"),
        "secret_access_key": fs.secret or client.get("aws_secret_access_key"),
        "session_token": fs.token or client.get("aws_session_token"),
    }
    access = keys if keys["access_key_id"] else {"from_env": True}
    return ({"anonymous": True} if fs.anon else access) | {
        "region": client.get("region_name")
        or os.environ.get("AWS_REGION")
        or fs.s3.meta.region_name,
        "endpoint_url": endpoint,
        "allow_http": str(endpoint).startswith("http://"),
        "force_path_style": endpoint is not None,
        "requester_pays": bool(given.get("requester_pays")),
    }
