"""What there is to run on: the active Dask client's workers, or this process's threads."""

import os
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import dask
from dask.base import get_scheduler
from dask.local import get_sync

if TYPE_CHECKING:
    from distributed import Client

WAIT_FOR_WORKERS_SECONDS = 600


def active_client() -> "Client | None":
    """Return the client Dask would use, without importing `distributed` to find none."""
    distributed = sys.modules.get("distributed")
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if distributed and isinstance(owner, distributed.Client) else None


def thread_count() -> int:
    """Return how many tasks can run at once."""
    if client := active_client():
        return max(sum(client.nthreads().values()), 1)
    if get_scheduler() is get_sync:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return dask.config.get("num_workers", None) or min(cores or 1, dask.system.CPU_COUNT)


@dataclass(frozen=True)
class Workers:
    count: int
    threads: int  # in each
    memory: int  # of the smallest, in bytes

    @classmethod
    def at_hand(cls) -> Self:
        from distributed.system import MEMORY_LIMIT

        if not (client := active_client()):
            return cls(1, thread_count(), MEMORY_LIMIT)
        if not client.nthreads():
            _wait_for_a_worker(client)
        found = client.scheduler_info(n_workers=-1)["workers"].values()
        limits = (worker["memory_limit"] or MEMORY_LIMIT for worker in found)
        return cls(len(found), max(worker["nthreads"] for worker in found), min(limits))


def _wait_for_a_worker(client: "Client") -> None:
    # An adaptive cluster starts workers only for work.
    nudge = client.submit(int, pure=False)
    try:
        nudge.result(timeout=WAIT_FOR_WORKERS_SECONDS)
    except TimeoutError:
        raise TimeoutError(
            f"No worker joined the scheduler within {WAIT_FOR_WORKERS_SECONDS} s. Start some."
        ) from None
