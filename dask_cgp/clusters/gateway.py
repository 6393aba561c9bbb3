"""Joining a cluster that a Dask Gateway has started."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dask_cgp.errors import InputError

_SETTINGS = "Check DASK_GATEWAY__ADDRESS and DASK_GATEWAY__AUTH__*."


def gateway_keys(scheduler: str, patience: float) -> Any:
    """Ask the gateway in Dask's configuration for a cluster's TLS keys.

    Parameters
    ----------
    scheduler
        The cluster's address, `gateway://HOST:PORT/NAME`.
    patience
        Seconds to wait for the answer.

    Returns
    -------
    distributed.Security
        What a client needs to join that cluster.
    """
    try:
        from dask_gateway import Gateway  # This also teaches Dask the gateway:// scheme.
    except ImportError:
        raise InputError("A gateway:// address needs: pip install dask-gateway") from None
    from aiohttp import ClientResponseError

    name = scheduler.removeprefix("gateway://").partition("/")[2].strip("/")
    if not name:
        raise InputError(f"{scheduler} names no cluster. Give gateway://HOST:PORT/NAME.")

    # The blocking client has no time limit, and prints a traceback when it is freed.
    async def ask() -> Any:
        async with asyncio.timeout(patience), Gateway(asynchronous=True) as gateway:
            return await gateway.get_cluster(name)

    try:
        with ThreadPoolExecutor(1) as thread:  # A notebook's own thread already runs a loop.
            report = thread.submit(asyncio.run, ask()).result()
    except OSError as error:
        raise ConnectionError(
            f"No Dask Gateway answered within {patience:g} s. {_SETTINGS}"
        ) from error
    except (ValueError, ClientResponseError) as error:
        if getattr(error, "status", 0) >= 500:  # That may pass, so it is not bad input.
            raise
        raise InputError(f"Cannot join {scheduler}: {error}. {_SETTINGS}") from error
    if report.security is None:
        raise InputError(f"The cluster {name} is {report.status.name.lower()}, not running.")
    return report.security
