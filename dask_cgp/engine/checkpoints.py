"""Keep finished work, so that a killed job can go through its steps again without redoing it.

A result is filed under a digest of everything it was computed from. A resumed job therefore needs
no notion of where it was, and can never be handed the answer to another question.
"""

import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from dask_cgp.engine import codec
from dask_cgp.errors import warn

Result = TypeVar("Result")


class WorkStore(Protocol):
    """Where a checkpoint's files are."""

    def get(self, name: str) -> bytes | None: ...

    def put(self, name: str, content: bytes) -> None: ...


_store: ContextVar[WorkStore | None] = ContextVar("store", default=None)


@contextmanager
def keeping_work(store: WorkStore | None) -> Iterator[None]:
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def is_keeping() -> bool:
    return _store.get() is not None


def identity(*inputs: Any) -> str:
    """Return a name for what is computed from these inputs, if work is being kept."""
    return codec.digest(*inputs) if is_keeping() else ""


def recall(name: str, kinds: Iterable[type] = ()) -> Any:
    """Return what was kept under this name, or None."""
    store = _store.get()
    if store is None or (content := store.get(name)) is None:
        return None
    try:
        return codec.decode(content, kinds)
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError):
        warn(f"Part of the checkpoint ({name}) is damaged, so that work is done again.")
        return None


def keep(name: str, value: Any) -> None:
    if store := _store.get():
        store.put(name, codec.encode(value))


def remembered(name: str, compute: Callable[[], Result], kinds: Iterable[type] = ()) -> Result:
    """Return what was kept under this name, or else compute it and keep it."""
    if (value := recall(name, kinds)) is None:
        keep(name, value := compute())
    return value
