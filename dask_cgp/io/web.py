"""HTTP that outlasts passing faults. fsspec's own takes each of them for a file that is absent."""

import asyncio
import io
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFile, HTTPFileSystem

from dask_cgp.errors import InputError
from dask_cgp.io import remote

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.5, 60.0
STALL_SECONDS = 300.0


async def _session(**options: Any) -> aiohttp.ClientSession:
    """aiohttp's own limit is on a whole transfer, so a long one could never finish."""
    if options.keys().isdisjoint(("timeout", "read_timeout", "conn_timeout")):
        options["timeout"] = aiohttp.ClientTimeout(sock_connect=30, sock_read=STALL_SECONDS)
    return aiohttp.ClientSession(**options)


async def _patiently(url: str, request: Callable[..., Awaitable[Any]], *arguments: Any) -> Any:
    for attempt in range(remote.ATTEMPTS):
        try:
            return await request(*arguments)
        except FileNotFoundError as error:
            if error.__cause__ is None:
                raise
            fault = error.__cause__
        except (aiohttp.ClientError, OSError) as error:
            fault = error
        status = getattr(fault, "status", None)
        if status in (404, 410):
            raise FileNotFoundError(url)
        if remote.is_refusal(fault):
            break
        lasting = status and status < 500 and status not in (408, 429)
        if lasting or isinstance(fault, ValueError | TypeError):  # Those are of the URL or options.
            raise InputError(f"Cannot read {url} ({fault}). Check the URL and storage_options.")
        if attempt < remote.ATTEMPTS - 1:
            pause = FIRST_PAUSE_SECONDS * 2**attempt * random.uniform(0.75, 1.25)
            await asyncio.sleep(min(max(pause, _asked_pause(fault)), LONGEST_PAUSE_SECONDS))
    raise remote.explained(fault, url)


def _asked_pause(fault: BaseException) -> float:
    asked = (getattr(fault, "headers", None) or {}).get("Retry-After", "")
    with suppress(ValueError):
        return (
            int(asked)
            if asked.isdigit()
            else parsedate_to_datetime(asked).timestamp() - time.time()
        )
    return 0.0


def _unless_absent(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


class PatientHTTP(HTTPFileSystem):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{"get_client": _session} | options)

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        return await _patiently(url, partial(super()._info, url, **options))

    async def _ls_real(self, url: str, detail: bool = True, **options: Any) -> list[Any]:
        return await _patiently(url, partial(super()._ls_real, url, detail, **options))

    async def _get_file(self, url: str, path: str, **options: Any) -> None:
        await _patiently(url, partial(super()._get_file, url, path, **options))

    def _walk(self, path: str, *arguments: Any, **options: Any) -> Any:
        return super()._walk(path, *arguments, **options | {"on_error": _unless_absent})

    async def _exists(self, path: str, **_: Any) -> bool:
        with suppress(FileNotFoundError):
            return bool(await self._info(path))
        return False

    async def _cat_file(
        self, url: str, start: Any = None, end: Any = None, **options: Any
    ) -> bytes:
        content = await _patiently(url, partial(super()._cat_file, url, start, end, **options))
        # A server may ignore the range, and send it all.
        return content[start:end] if 0 < (end or 0) - (start or 0) < len(content) else content

    def _open(self, path: str, *arguments: Any, **options: Any) -> Any:
        about = self.info(path)
        if not (about["size"] and about.get("partial", True)):  # It would be a stream.
            return io.BytesIO(self.cat_file(path))
        file = super()._open(path, *arguments, **options | {"size": about["size"]})
        if isinstance(file, HTTPFile):
            fetch = partial(sync, self.loop, _patiently, path)
            file.cache.fetcher = partial(fetch, file.async_fetch_range)
            file._fetch_all = partial(fetch, file.async_fetch_all)
        return file
