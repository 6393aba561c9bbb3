"""Build tasks, and the values that they take: `Here`, `Derived`, or computed by Dask."""

import pickle
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any, TypeAlias, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.utils import funcname

from dask_cgp.engine.allocator import reusing_memory
from dask_cgp.engine.derived import Derived, Shelf, identity
from dask_cgp.engine.workers import (
    Watch,
    active_client,
    installed_code,
    thread_count,
    with_same_code,
)

LazyArray: TypeAlias = da.Array
Job = TypeVar("Job")
# Dask warns of graphs over 10 MB, which slow the scheduler, so large values go in pieces.
PIECE_BYTES = 8_000_000
# A shared value rides within the tasks that use it if its copies, one a thread, come to no more.
INLINE_BYTES = 1_500_000


@dataclass(frozen=True)
class Here:
    """A value so small that work on it is done at once, as scheduling would take longer."""

    value: Any


# A `Here`, a `Derived` or a Dask `Delayed`, which takes on any attribute and so has no useful type.
Handle: TypeAlias = Any


def even_slices(count: int, parts: int) -> list[slice]:
    """Cut `range(count)` into at most `parts` slices of nearly one length."""
    bounds = np.linspace(0, count, min(parts, count) + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def task(function: Callable[..., Any], /, *inputs: Handle, **plain: Any) -> Handle:
    """Defer `function(*inputs, **plain)`. Dask neither hashes nor looks inside `plain`."""
    if inputs and all(isinstance(given, Here) for given in inputs):
        return Here(function(*(given.value for given in inputs), **plain))
    # On Dask's dashboard, a task that only hands some `work` its inputs goes by that name.
    name = getattr(plain.get("work"), "__name__", None) or funcname(function)
    key = f"{name.strip('_')}-{uuid.uuid4().hex}"
    work: Callable[..., Any] = partial(function, **plain)
    if any(isinstance(given, Derived) for given in inputs):
        whole = Derived.of(work, inputs)
        work, inputs = whole.make, whole.sources
    if active_client():
        if dask.config.get("cgp.reuse-memory", True) not in (False, "false"):
            work = partial(reusing_memory, work)
        work = partial(with_same_code, installed_code()[1], work)
    return dask.delayed(work, name=key)(*inputs, dask_key_name=key)


def dealt_task(
    place: int, function: Callable[..., Any], /, *inputs: Handle, **plain: Any
) -> Handle:
    """Return one of a stage's tasks, which are dealt to the workers' threads in turn.

    Left to itself, Dask would queue them all where their inputs lie. An idle worker may still take
    over a task, and any may if its own is lost.
    """
    client = None if all(isinstance(given, Here) for given in inputs) else active_client()
    if not client or not (threads := Watch.of(client).threads()):
        return task(function, *inputs, **plain)
    with dask.annotate(workers=[threads[place % len(threads)]], allow_other_workers=True):
        return task(function, *inputs, **plain)


def dealt(jobs: Sequence[Job], tasks: float = 0) -> list[Sequence[Job]]:
    """Deal jobs into about so many groups, a task's worth each, and as many for every thread.

    A task costs a cluster some milliseconds, so the jobs of a short stage go together.
    """
    if not active_client():
        return [[job] for job in jobs]
    count = (threads := thread_count()) * max(round(tasks / threads), 1)
    return [jobs[first::count] for first in range(min(count, len(jobs)))]


def derived(function: Callable[..., Any], /, *inputs: Handle, **plain: Any) -> Handle:
    """Defer work as `task` does, but let each worker that needs the value make its own."""
    if all(isinstance(given, Here) for given in inputs) or not active_client():
        return task(function, *inputs, **plain)
    return Derived.of(partial(function, **plain), inputs)


def shelved(handle: Handle) -> Handle:
    """Let the tasks on a worker share a derived value, for as long as the returned handle lives."""
    if not isinstance(handle, Derived) or handle.is_shelved:
        return handle
    return handle.on(task(Shelf))


def lazy_array(handle: Handle, shape: tuple[int, ...]) -> da.Array:
    handle = share(handle.value) if isinstance(handle, Here) else handle
    return da.from_delayed(as_task(handle), shape, float)


def share(value: Any, beside: Handle | None = None) -> Handle:
    """Make a value of the client's an input for many tasks, to go with the input `beside`.

    On a cluster it goes through the scheduler in pieces. Unlike scattered data, these outlive
    the worker that holds them.
    """
    if isinstance(beside, Here):
        return Here(value)
    if not active_client():
        return task(identity, value=value)
    blob = memoryview(pickle.dumps(value, protocol=5))
    if len(blob) * max(thread_count(), 2) <= INLINE_BYTES:
        return Derived(partial(_rejoin, bytes(blob)), ())
    pieces = [
        task(identity, value=bytes(blob[start : start + PIECE_BYTES]))
        for start in range(0, len(blob), PIECE_BYTES)
    ]
    return task(_rejoin, *(piece.persist(optimize_graph=False) for piece in pieces))


def tree_reduce(combine: Callable[..., Any], parts: Sequence[Handle], fan_in: int = 4) -> Handle:
    """Combine neighbours, level by level, keeping their order."""
    while len(parts) > 1:
        groups = [parts[start : start + fan_in] for start in range(0, len(parts), fan_in)]
        parts = [task(combine, *group) if len(group) > 1 else group[0] for group in groups]
    return parts[0]


def total(parts: Sequence[Handle]) -> Handle:
    return tree_reduce(_add, parts)


def as_task(handle: Handle) -> Handle:
    return task(identity, handle) if isinstance(handle, Derived) else handle


def _add(*parts: Any) -> Any:
    return reduce(add, parts)


def _rejoin(*pieces: bytes) -> Any:
    # Our own bytes from a moment ago, by the channel that carries Dask's tasks.
    return pickle.loads(b"".join(pieces))
