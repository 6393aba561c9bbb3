"""Start or join the cluster that a command runs on."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

from dask_cgp.clusters.gateway import gateway_keys
from dask_cgp.errors import InputError
from dask_cgp.options import byte_count, configured_seconds

CONNECT_SECONDS = 15
# Ctrl-C reaches the workers too, but it is for us to close them, in order.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
# Our own clusters have no dashboard. Sampling for one takes a tenth of a core in every process, and
# dropping idle copies of the series only has them sent again. Dask's own settings overrule these.
_LEAN = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextmanager
def waiting(connect_timeout: Any, worker_timeout: Any) -> Iterator[None]:
    """Set how long to wait for a scheduler and for a first worker. None leaves each as it is."""
    import dask

    given = {"connect-timeout": connect_timeout, "worker-timeout": worker_timeout}
    with dask.config.set({f"cgp.{name}": own for name, own in given.items() if own is not None}):
        for name in given:
            configured_seconds(name, 1)
        yield


def lean_settings() -> AbstractContextManager[Any]:
    """Spare a cluster that is started in the block the chores that a fit has no use for."""
    import dask

    given = dask.config.collect()
    unset = (name for name in _LEAN if dask.config.get(name, None, given) is None)
    return dask.config.set({name: _LEAN[name] for name in unset})


@contextmanager
def cluster(
    workers: int | None,
    scheduler: str | None,
    memory_limit: str | None = None,
    security: Any = None,
) -> Iterator[None]:
    """Make the cluster Dask's default inside the block. With neither given, use threads."""
    if workers and scheduler:
        raise InputError("Give --workers to start a cluster or --scheduler to join one, not both.")
    if memory_limit and not workers:
        raise InputError("--memory-limit applies to the workers that --workers starts. Give both.")
    if not (workers or scheduler):
        yield
        return
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    patience = configured_seconds("connect-timeout", CONNECT_SECONDS)
    if scheduler and scheduler.startswith("gateway://"):
        security = gateway_keys(scheduler, patience)

    with ExitStack() as stack:
        if workers:
            stack.enter_context(lean_settings())
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=byte_count(memory_limit) if memory_limit else MEMORY_LIMIT // workers,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=[_IGNORE_CTRL_C],
            )
            scheduler = stack.enter_context(local).scheduler_address
        connect = partial(Client, scheduler, timeout=patience, security=security)
        try:
            if not workers:
                # A client that fails on its address stays Dask's default, and would break every
                # later fit in this process. So the address is tried with one that is no default.
                connect(set_as_default=False).close()
            stack.enter_context(connect())
        except ValueError as error:
            raise InputError(f"Cannot join a scheduler at {scheduler}: {error}") from error
        except OSError as error:
            raise ConnectionError(
                f"No Dask scheduler answered at {scheduler} within {patience:g} s. Check the "
                "address and any certificates, and that `dask scheduler` is running; or wait "
                "longer, with --connect-timeout."
            ) from error
        yield
