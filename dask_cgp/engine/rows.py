"""Spread row problems over the workers, which share one design each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import gather_kept, identity, is_keeping
from dask_cgp.engine.execution import (
    Handle,
    Here,
    even_slices,
    lazy_array,
    share,
    task,
)
from dask_cgp.engine.workers import thread_count
from dask_cgp.numerics import evidence
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.penalty import Penalty
from dask_cgp.numerics.rows import Design, RowFit, solve_rows

MOST_ROWS, FEWEST_ROWS = 256, 64
SCORES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Rows:
    """One least-squares problem per node, all on the same regressors."""

    design: Handle
    count: int
    name: str  # the design's identity, for checkpoints
    most_rows: int = MOST_ROWS  # in one task
    scratch: object = None  # what must outlive the design's files

    def solve(self, penalty: Penalty, tol: float, start: csr_array | None = None) -> list[RowFit]:
        """Return the fit of all rows at each point of the penalty's path."""
        few = penalty.mask is not None and penalty.mask.allows and self.count > 8 * MOST_ROWS
        # Rows that may each use only a few regressors have fewer between them in a small block.
        blocks = self._blocks(FEWEST_ROWS if few else self.most_rows)
        paths = self._gather("Solving rows", _solve, (penalty, start, tol), blocks)
        return [RowFit.stack(point) for point in zip(*paths, strict=True)]

    def mean_squares(self, coefs: csr_array) -> Floats:
        """Return the mean squared residual that these coefficients leave in each row."""
        blocks = self._blocks(self.most_rows)
        return np.concatenate(self._gather("Scoring rows", _mean_squares, coefs, blocks))

    def member_scores(self, coefs: csr_array, kept: csr_array, steps: int) -> Floats:
        """Return a z-score for each entry of `coefs`."""
        given, blocks = (coefs, kept, steps), self._blocks(self.most_rows)
        return np.concatenate(self._gather("Testing edges", _member_scores, given, blocks))

    def all_scores(self, coefs: csr_array, kept: csr_array, steps: int) -> da.Array:
        """Return a lazy z-score for every row and regressor."""
        _KEPT_UNTIL_EXIT.append(self.scratch)
        blocks = self._blocks(int(np.clip(SCORES_AT_ONCE // coefs.shape[1], 1, self.most_rows)))
        tasks = self._tasks(_all_scores, (coefs, kept, steps), blocks)
        shapes = [(rows.stop - rows.start, coefs.shape[1]) for rows in blocks]
        return da.concatenate(list(map(lazy_array, tasks, shapes)))

    def _gather(
        self, label: str, work: Callable[..., Any], given: Any, blocks: list[slice]
    ) -> list[Any]:
        question = identity(self.name, label, given)
        names = [f"rows-{question}-{rows.start}-{rows.stop}" for rows in blocks]
        return gather_kept(label, self._tasks(work, given, blocks), names, [RowFit])

    def _tasks(self, work: Callable[..., Any], given: Any, blocks: list[slice]) -> list[Handle]:
        shared = share(given, self.design)
        return [task(work, self.design, shared, rows=rows) for rows in blocks]

    def _blocks(self, most_rows: int) -> list[slice]:
        if isinstance(self.design, Here):
            return [slice(0, self.count)]
        # Rows differ in cost, so each thread gets several blocks to even out with. Kept blocks
        # must still match when the job resumes on other workers.
        wanted = 16 if is_keeping() else 4 * thread_count()
        parts = min(wanted, self.count // FEWEST_ROWS)
        return even_slices(self.count, max(parts, -(-self.count // most_rows)))


# Nothing tells us when a lazy array is last used.
_KEPT_UNTIL_EXIT: list[object] = []


def _targets(rows: slice) -> Ints:
    return np.arange(rows.start, rows.stop)


def _solve(
    design: Design, given: tuple[Penalty, csr_array | None, float], rows: slice
) -> list[RowFit]:
    penalty, start, tol = given
    own_start = None if start is None else start[rows]
    return solve_rows(design, _targets(rows), penalty.of_rows(rows), tol, own_start)


def _mean_squares(design: Design, coefs: csr_array, rows: slice) -> Floats:
    return design.mean_squares(_targets(rows), coefs[rows])


def _member_scores(design: Design, given: tuple[csr_array, csr_array, int], rows: slice) -> Floats:
    return evidence.member_scores(design, _targets(rows), given[0][rows], given[1][rows], given[2])


def _all_scores(design: Design, given: tuple[csr_array, csr_array, int], rows: slice) -> Floats:
    return evidence.all_scores(design, _targets(rows), given[0][rows], given[1][rows], given[2])
