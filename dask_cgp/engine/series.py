"""A (step, node) array cut into overlapping blocks of time, whatever its own chunks are."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dask_cgp.engine.execution import Handle, gather, lazy_array, share, task
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.spans import as_slice, clip, covered

BLOCK_VALUES = 2**21


def block_steps(nodes: int) -> int:
    """Return how many steps a task should take at once.

    Each block leaves products of size N x N, so it needs about N steps to earn them.
    """
    return max(BLOCK_VALUES // max(nodes, 1), nodes)


@dataclass(frozen=True)
class Series:
    """The values, in memory or lazy, and the unbroken runs that they hold one after another."""

    values: NDArray[Any] | da.Array
    runs: Ints
    positions: Ints  # each step's place on its run's clock
    block: int | None = None  # the steps that a task should take at once

    joins_chunks: bool = True  # if not, reading some steps reads no chunk beyond them

    @property
    def steps(self) -> int:
        return self.values.shape[0]

    @property
    def nodes(self) -> int:
        return self.values.shape[1]

    @property
    def longest_run(self) -> int:
        return int(np.diff(self.runs).max())

    def from_step(self, first: int) -> Self:
        runs = clip(self.runs, first, self.steps) - first
        return replace(
            self, values=self.values[first:], runs=runs, positions=self.positions[first:]
        )

    def mapped(
        self, work: Callable[..., Any], spans: Ints, **plain: Any
    ) -> NDArray[Any] | da.Array:
        """Return `work(window, first, **plain)` over blocks of time, lazily if the values are lazy.

        A window starts at step `first`, one before its block, and `work` returns a row for each
        step of the window. The rows of the steps within `spans` are kept.
        """
        parts: list[Any] = []
        for start, stop in self.blocks(longest=max(BLOCK_VALUES // self.nodes, 2)):
            first = max(start - 1, 0)
            kept = np.flatnonzero(covered(clip(spans, start, stop) - first, stop - first))
            own = {"work": partial(work, first=first, **plain), "kept": as_slice(kept)}
            if not kept.size:
                continue
            if isinstance(self.values, np.ndarray):
                parts.append(_apply(self.values[first:stop], **own))
            else:
                parts.append(
                    lazy_array(
                        task(_apply, *self.window(first, stop), **own), (len(kept), self.nodes)
                    )
                )
        return (np if isinstance(self.values, np.ndarray) else da).concatenate(parts)

    def at(self, steps: Ints, nodes: Ints) -> Floats:
        """Return the values at these places, for sorted `steps`."""
        tasks = []
        for start, stop in self.blocks():
            own = slice(*np.searchsorted(steps, [start, stop]))
            if own.stop > own.start:
                places = steps[own] - start, nodes[own]
                tasks.append(task(_pick, *self.window(start, stop), places=places))
        return np.concatenate([[], *gather("Reading round the holes", tasks)])

    def blocks(self, cuts: Ints | None = None, longest: int | None = None) -> list[tuple[int, int]]:
        """Cover the steps with blocks of about `longest` steps that also end at each cut."""
        wanted = longest or self._wanted
        bounds = {self.steps, *([] if cuts is None else cuts.tolist())}
        for start, stop in pairwise(self._chunk_bounds):
            parts = max(math.ceil((stop - start) / wanted - 0.25), 1)
            bounds.update(np.linspace(start, stop, parts, endpoint=False, dtype=int).tolist())
        return list(pairwise(sorted(bounds)))

    def window(self, start: int, stop: int) -> list[Handle]:
        """Return the pieces that hold steps `[start, stop)`. Windows share each chunk's read."""
        if isinstance(self.values, np.ndarray):
            return [share(self.values[start:stop])]
        bounds = self._chunk_bounds
        pieces = []
        for chunk in range(
            np.searchsorted(bounds, start, "right") - 1, np.searchsorted(bounds, stop)
        ):
            first, last = bounds[chunk], bounds[chunk + 1]
            whole = self._chunks[chunk]
            if start <= first and last <= stop:
                pieces.append(whole)
            else:
                pieces.append(task(_cut, whole, steps=slice(max(start - first, 0), stop - first)))
        return pieces

    @property
    def _wanted(self) -> int:
        return self.block or block_steps(self.nodes)

    @cached_property
    def _chunk_bounds(self) -> list[int]:
        """Join the array's own chunks until each group is worth a task."""
        if isinstance(self.values, np.ndarray):
            return [0, self.steps]
        bounds, wanted = [0], self._wanted if self.joins_chunks else 0
        for stop in np.cumsum(self.values.chunks[0]).tolist():
            if stop > bounds[-1] and (stop - bounds[-1] >= 0.75 * wanted or stop == self.steps):
                bounds.append(stop)
        return bounds

    @cached_property
    def _chunks(self) -> list[Handle]:
        lengths = tuple(np.diff(self._chunk_bounds).tolist())
        return list(da.rechunk(self.values, (lengths, -1), method="tasks").to_delayed().ravel())


def _apply(*pieces: NDArray[Any], work: Any, kept: Any) -> Floats:
    return work(np.concatenate(pieces))[kept]


def _pick(*pieces: NDArray[Any], places: tuple[Ints, Ints]) -> Floats:
    return np.concatenate(pieces)[places]


def _cut(chunk: NDArray[Any], steps: slice) -> NDArray[Any]:
    # A view would keep the whole chunk alive for the sake of a few steps.
    return chunk[steps].copy()
