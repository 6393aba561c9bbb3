"""Run tasks, on the active Dask client's workers or on this process's threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import dask
from dask.callbacks import Callback
from threadpoolctl import ThreadpoolController

from dask_cgp.engine.derived import Derived
from dask_cgp.engine.tasks import Handle, Here, as_task, share, shelved, task, total
from dask_cgp.engine.workers import (
    Watch,
    active_client,
    thread_count,
)
from dask_cgp.numerics.jit import on_compile
from dask_cgp.progress import SMALL_STAGE, stage, tell_of_compiling

if TYPE_CHECKING:
    from distributed import Client, Future


on_compile.append(tell_of_compiling)


@dataclass(frozen=True)
class Resident:
    """A value that is too large to move. Work goes to it, with all of one worker's cores."""

    handle: Handle

    def apply(self, label: str, work: Callable[..., Any], *inputs: Any) -> "Resident":
        """Compute `work(value, *inputs)`, and leave it there. An input may be resident too."""
        given = (i.handle if isinstance(i, Resident) else share(i, self.handle) for i in inputs)
        return Resident(run(label, keep=[task(work, self.handle, *given)], alone=True)[1][0])

    def fetch(self, label: str, view: Callable[[Any], Any]) -> Any:
        """Bring `view(value)` to the client."""
        return gather(label, [task(view, self.handle)])[0]


def run(
    label: str,
    fetch: Sequence[Handle] = (),
    keep: Sequence[Handle] = (),
    alone: bool = False,
    each: Callable[[int, Any], None] | None = None,
    solves: float = SMALL_STAGE,
) -> tuple[list[Any], list[Handle]]:
    """Run tasks together. Return the values of `fetch`, and handles to `keep` on the workers.

    `each` is called with the position and the value of each of `fetch`, as it finishes. A task
    that runs `alone` on the local scheduler gets all the cores for its BLAS. For the progress
    that is shown, the work is about that of `solves` of all rows.
    """
    if all(isinstance(part, Here) for part in (*fetch, *keep)):
        return [part.value for part in fetch], list(keep)
    fetch, keep = list(map(as_task, fetch)), list(map(as_task, keep))
    advance = stage(label, len(fetch) + len(keep), solves)
    places = {part.key: place for place, part in enumerate((*fetch, *keep))}

    def finished(key: Any, value: Callable[[], Any]) -> None:
        if key in places:
            if each and places[key] < len(fetch):
                each(places[key], value())
            advance()

    if client := active_client():
        return _run_on_cluster(client, fetch, keep, finished)
    after_task = None, None, None, lambda key, value, *_: finished(key, lambda: value), None
    # Workers pin BLAS to one thread; the local schedulers would run threads times threads.
    with _thread_pools().limit(limits=thread_count() if alone else 1, user_api="blas"):
        callbacks = [*Callback.active, after_task]
        values = dask.compute(*fetch, *keep, callbacks=callbacks, optimize_graph=False)
    return list(values[: len(fetch)]), [share(value) for value in values[len(fetch) :]]


def gather(label: str, tasks: Sequence[Handle]) -> list[Any]:
    """Run tasks and bring their values to the client."""
    return run(label, fetch=tasks)[0]


def gather_total(label: str, parts: Sequence[Handle]) -> Any:
    """Bring the sum to the client. Two parts come sooner than a further task could add them."""
    return reduce(add, gather(label, parts if len(parts) <= 2 else [total(parts)]))


def held(label: str, handle: Handle) -> Handle:
    """Keep a value for several stages. One that is derived is not made until it is needed."""
    if not isinstance(handle, Derived):
        return run(label, keep=[handle])[1][0]
    client, handle = active_client(), shelved(handle)
    assert client is not None
    return replace(handle, sources=tuple(client.persist(handle.sources, optimize_graph=False)))


def computed(lazy: Any) -> Any:
    """Compute a caller's own Dask or xarray object, with the same care as our tasks."""
    if (client := active_client()) and dask.is_dask_collection(lazy):
        return Watch.of(client).gather([client.compute(lazy)])[0]
    return lazy.compute()


def _run_on_cluster(
    client: "Client", fetch: Sequence[Handle], keep: Sequence[Handle], finished: Callable[..., None]
) -> tuple[list[Any], list[Handle]]:
    from distributed import as_completed, futures_of

    started = client.persist([*fetch, *keep], optimize_graph=False)
    futures = [futures_of(part)[0] for part in started]
    watch, arrivals = Watch.of(client), as_completed(futures, loop=client.loop)
    for _ in futures:
        future = watch.until(arrivals.__anext__)
        if future.status != "finished":
            watch.gather([future])
        finished(future.key, partial(_value, watch, future))
    return watch.gather(futures[: len(fetch)]), started[len(fetch) :]


def _value(watch: Watch, future: "Future") -> Any:
    return watch.gather([future])[0]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
