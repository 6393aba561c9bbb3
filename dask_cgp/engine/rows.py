"""A regression for each node, all on one design. They are solved apart, in blocks of rows."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import identity, is_keeping, keep, recall
from dask_cgp.engine.codec import digest
from dask_cgp.engine.derived import Derived
from dask_cgp.engine.execution import held, run
from dask_cgp.engine.tasks import (
    Handle,
    Here,
    dealt,
    dealt_task,
    even_slices,
    lazy_array,
    share,
    shelved,
    task,
)
from dask_cgp.engine.workers import worker_count
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.solvers.working_set import RowFit, solve_rows

MOST_ROWS, FEWEST_ROWS = 256, 64
# Setting a block up takes about as long as ten of its rows, so it has this many. Rows differ in
# cost, so even a small problem has several blocks; many more would swamp the scheduler.
USUAL_ROWS, FEWEST_BLOCKS, MOST_BLOCKS = 160, 8, 1024
# A task takes about as many blocks as make a solve of so many pairs: a quarter of a second.
PAIRS_PER_TASK = 2**23
SCORES_AT_ONCE, RESIDUAL_VALUES = 2**22, 2**21
# Nothing tells us when a lazy array is last used.
_KEPT_UNTIL_EXIT: list[object] = []


@dataclass(frozen=True)
class Rows:
    """One least-squares problem per node, all on the same regressors."""

    design: Handle
    count: int
    name: str  # the design's identity, for checkpoints
    most_rows: int = MOST_ROWS  # in one block
    scratch: object = None  # what must outlive the design's files
    chosen: Ints | None = None  # the targets, if not all
    weights: tuple[Floats, ...] = ()  # what `WideDesign.weighted` is to be given, if anything
    solves: float = 1.0  # the work, in solves of all rows
    reads_all: bool = False  # the work on any block goes over the whole design in float64
    of_all: int = 0  # how many rows these were chosen from

    @property
    def nodes(self) -> int:
        return self.of_all or self.count

    def only(self, targets: Ints | None) -> "Rows":
        """Return some of the rows. Inputs and results then have only theirs."""
        if targets is None:
            return self
        name, solves = identity(self.name, targets), self.solves * len(targets) / self.count
        some = replace(self, count=len(targets), chosen=targets, of_all=self.nodes)
        return replace(some, name=name, solves=solves)

    def weighted(self, *weights: Floats) -> "Rows":
        """Return the rows of a `WideDesign` with weights on its steps. The design is not copied."""
        return replace(self, weights=weights, name=identity(self.name, weights))

    def kept(self, label: str) -> "Rows":
        """Compute the design now, for use by several solves."""
        return replace(self, design=held(label, self.design))

    def solve(self, penalty: Penalty, tol: float, start: csr_array | None = None) -> list[RowFit]:
        """Return the fit of all rows at each point of the penalty's path."""
        few = penalty.mask is not None and penalty.mask.allows and self.count > 8 * MOST_ROWS
        # Rows that may each use only a few regressors have fewer between them in a small block.
        rows = replace(self, most_rows=FEWEST_ROWS) if few else self
        paths = rows.map("Solving rows", solve_rows, penalty, tol, start)
        return [RowFit.stack(point) for point in zip(*paths, strict=True)]

    def mean_squares(self, coefs: csr_array) -> Floats:
        """Return the mean squared residual that these coefficients leave in each row."""
        return np.concatenate(self.map("Scoring rows", _mean_squares, coefs))

    def map(
        self, label: str, work: Callable[..., Any], *inputs: Any, beside: "Rows | None" = None
    ) -> list[Any]:
        """Return `work(design, targets, *inputs)` for each block of rows.

        Of a sparse matrix or a penalty among the inputs, a block gets its own rows. The design of
        the rows `beside`, which has the same weights, comes first among the inputs.
        """
        designs = [self.design, *([beside.design] if beside else [])]
        if isinstance(self.design, Here):
            return self._tasks(work, inputs, designs, [[slice(0, self.count)]])[0].value
        question, blocks = identity(self.name, label, inputs), self._blocks(self.most_rows)
        names = [f"rows-{question}-{rows.start}-{rows.stop}" for rows in blocks]
        values = [recall(name, [RowFit]) for name in names]
        missing = [place for place, value in enumerate(values) if value is None]
        groups = dealt(missing, max(self.solves, 1.0) * self.count * self.nodes / PAIRS_PER_TASK)

        def arrived(group: int, found: Sequence[Any]) -> None:
            for place, value in zip(groups[group], found, strict=True):
                keep(names[place], value)

        tasks = self._tasks(work, inputs, designs, [[blocks[k] for k in own] for own in groups])
        found = run(label, tasks, each=arrived if is_keeping() else None, solves=self.solves)[0]
        for place, value in zip(chain(*groups), chain(*found), strict=True):
            values[place] = value
        return values

    def lazy_map(self, work: Callable[..., Floats], width: int, *inputs: Any) -> da.Array:
        """Stack, as `map` would, results that have `width` values for each row."""
        _KEPT_UNTIL_EXIT.append(self.scratch)
        blocks = self._blocks(int(np.clip(SCORES_AT_ONCE // width, 1, self.most_rows)))
        tasks = self._tasks(work, inputs, [self.design], [[rows] for rows in blocks])
        shapes = [(rows.stop - rows.start, width) for rows in blocks]
        tables = (task(np.vstack, own) for own in tasks)
        return da.concatenate(list(map(lazy_array, tables, shapes)))

    def _tasks(
        self,
        work: Callable[..., Any],
        inputs: Any,
        designs: Sequence[Handle],
        groups: Sequence[Sequence[slice]],
    ) -> list[Handle]:
        """Return a task for each group of blocks, whose value lists their results."""
        # A shelf is a further task, and of no use to a worker that has only one group.
        if any(isinstance(own, Derived) for own in designs) and len(groups) > worker_count():
            designs = list(map(shelved, designs))
        given = share((self.weights, inputs, self.chosen), self.design), *designs
        return [
            dealt_task(place, _on_rows, *given, work=work, blocks=blocks)
            for place, blocks in enumerate(groups)
        ]

    def _blocks(self, most_rows: int) -> list[slice]:
        """Cut by the problem's size alone, so that kept blocks match on any number of workers."""
        if isinstance(self.design, Here):
            return [slice(0, self.count)]
        parts = int(np.clip(self.count // USUAL_ROWS, FEWEST_BLOCKS, MOST_BLOCKS))
        # A block must be large to pay for going over the whole design, as it does in files.
        fewest_rows = most_rows // 2 if self.scratch or self.reads_all else FEWEST_ROWS
        if self.count < 2 * fewest_rows < self.nodes:  # Even a sample is shared out.
            parts, fewest_rows = 4, FEWEST_ROWS // 4
        parts = max(min(parts, self.count // fewest_rows), -(-self.count // most_rows))
        # An even number of blocks leaves neither of two workers with one more than the other.
        return even_slices(self.count, parts + parts % 2 * (parts > 1))


class LastRows:
    """Remember the rows that were last made, and for what. Folds may ask at the same time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last: tuple[str, Rows] | None = None

    def get(self, given: object, make: Callable[[], Rows]) -> Rows:
        key = digest(given)  # On a worker, what was given arrives anew with each task.
        with self._lock:
            if self._last is None or self._last[0] != key:
                self._last = None  # The old design goes before the new one comes.
                self._last = key, make()
            return self._last[1]


def rows_at_once(steps: int) -> int:
    """Return a wide block's rows: enough to keep BLAS busy, if their residuals are not too long."""
    return int(np.clip(RESIDUAL_VALUES // steps, 16, 512))


def _on_rows(
    given: Any, *designs: Any, work: Callable[..., Any], blocks: Sequence[slice]
) -> list[Any]:
    weights, inputs, chosen = given
    design, *more = (design.weighted(*weights) if weights else design for design in designs)

    def on_block(rows: slice) -> Any:
        own = (part[rows] if isinstance(part, csr_array | Penalty) else part for part in inputs)
        return work(design, np.r_[rows] if chosen is None else chosen[rows], *more, *own)

    return list(map(on_block, blocks))


def _mean_squares(design: Design, targets: Ints, coefs: csr_array) -> Floats:
    return design.mean_squares(targets, coefs)


def rows_of(design: WideDesign, label: str) -> Rows:
    """Hand the workers a design that was made here."""
    count, steps = design.targets.shape
    handle = Here(design) if count * steps < RESIDUAL_VALUES // 8 else held(label, share(design))
    return Rows(handle, count, label, rows_at_once(steps))


def lazy_columns(work: Callable[..., Floats], given: Any, count: int) -> da.Array:
    """Return a square table whose blocks of columns are `work(given, columns=...)`."""
    shared, blocks = share(given), even_slices(count, -(-(count**2) // SCORES_AT_ONCE))
    parts = (
        lazy_array(task(work, shared, columns=own), (count, own.stop - own.start)) for own in blocks
    )
    return da.concatenate(list(parts), axis=1)
