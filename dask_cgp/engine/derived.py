"""Values that each worker makes for itself, because that is quicker than sending them.

A design is as large as the series or larger, and takes a moment to make from them. So only the
series cross the network, once, and a task carries the recipe for the design that it needs.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Self


@dataclass(frozen=True)
class Derived:
    """The value `make(*sources)`, where the sources are Dask's tasks."""

    make: Callable[..., Any]
    sources: tuple[Any, ...]
    is_shelved: bool = False  # if not, every task that uses it makes it anew

    @classmethod
    def of(cls, function: Callable[..., Any], inputs: Sequence[Any]) -> Self:
        """Return `function(*inputs)`, where an input is a task or is derived itself."""
        parts = [own if isinstance(own, cls) else cls(identity, (own,)) for own in inputs]
        makers = [(part.make, len(part.sources)) for part in parts]
        sources = tuple(source for part in parts for source in part.sources)
        return cls(partial(_composed, function, makers), sources)

    def on(self, shelf: Any) -> Self:
        """Make the value once on each worker, given a task that returns a `Shelf`."""
        return type(self)(partial(_from_shelf, self.make), (shelf, *self.sources), True)


class Shelf:
    """Keeps a value on one worker. It travels empty, and Dask frees it like any task's result."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.kept: list[Any] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


def identity(value: Any) -> Any:
    return value


def _composed(
    function: Callable[..., Any], makers: Sequence[tuple[Callable[..., Any], int]], *sources: Any
) -> Any:
    left = iter(sources)
    return function(*(make(*islice(left, count)) for make, count in makers))


def _from_shelf(make: Callable[..., Any], shelf: Shelf, *sources: Any) -> Any:
    with shelf.lock:
        if not shelf.kept:
            shelf.kept.append(make(*sources))
        return shelf.kept[0]
