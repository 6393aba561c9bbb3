"""Start or join the cluster that a command runs on."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dask_cgp.errors import InputError

CONNECT_SECONDS = 15


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Make the cluster Dask's default inside the block. With neither given, use threads."""
    if workers and scheduler:
        raise InputError("Give --workers to start a cluster or --scheduler to join one, not both.")
    if not (workers or scheduler):
        yield
        return
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if workers:
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
            )
            scheduler = stack.enter_context(local).scheduler_address
        try:
            stack.enter_context(Client(scheduler, timeout=CONNECT_SECONDS))
        except OSError as error:
            raise ConnectionError(
                f"No Dask scheduler answered at {scheduler} within {CONNECT_SECONDS} s. "
                "Check the address, and that `dask scheduler` is running."
            ) from error
        yield
