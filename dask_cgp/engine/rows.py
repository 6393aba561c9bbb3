"""Spread row problems over the workers, which share one design each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.execution import (
    Handle,
    Here,
    even_slices,
    gather,
    lazy_array,
    share,
    task,
    thread_count,
)
from dask_cgp.numerics import evidence
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.penalty import Penalty
from dask_cgp.numerics.rows import Design, RowFit, solve_rows

MOST_ROWS = 256
FEWEST_ROWS = 16


@dataclass(frozen=True)
class Rows:
    """One least-squares problem per node, all on the same regressors."""

    design: Handle
    count: int

    def solve(self, penalty: Penalty, tol: float, start: csr_array | None = None) -> list[RowFit]:
        """Return the fit of all rows at each point of the penalty's path."""
        tasks = [
            task(
                _solve_block,
                self.design,
                share((penalty.of_rows(rows), None if start is None else start[rows]), self.design),
                rows=rows,
                tol=tol,
            )
            for rows in self._blocks()
        ]
        return [RowFit.stack(point) for point in zip(*gather("Solving rows", tasks), strict=True)]

    def mean_squares(self, coefs: csr_array) -> Floats:
        """Return the mean squared residual that these coefficients leave in each row."""
        return np.concatenate(gather("Scoring rows", self._map(_mean_squares, (coefs,))))

    def member_scores(self, coefs: csr_array, kept: csr_array, steps: int) -> Floats:
        """Return a z-score for each entry of `coefs`."""
        tasks = self._map(evidence.member_scores, (coefs, kept), steps=steps)
        return np.concatenate(gather("Testing edges", tasks))

    def all_scores(self, coefs: csr_array, kept: csr_array, steps: int) -> da.Array:
        """Return a lazy z-score for every row and regressor."""
        tasks = self._map(evidence.all_scores, (coefs, kept), steps=steps)
        shapes = [(rows.stop - rows.start, coefs.shape[1]) for rows in self._blocks()]
        return da.concatenate(list(map(lazy_array, tasks, shapes)))

    def _map(
        self, function: Callable[..., Floats], matrices: Sequence[csr_array], **plain: Any
    ) -> list[Handle]:
        return [
            task(
                _on_block,
                self.design,
                share([matrix[rows] for matrix in matrices], self.design),
                work=partial(function, **plain),
                rows=rows,
            )
            for rows in self._blocks()
        ]

    def _blocks(self) -> list[slice]:
        if isinstance(self.design, Here):
            return [slice(0, self.count)]
        # Rows differ in cost, so each thread gets several blocks to even out with.
        parts = min(4 * thread_count(), self.count // FEWEST_ROWS)
        return even_slices(self.count, max(parts, -(-self.count // MOST_ROWS)))


def _solve_block(
    design: Design, given: tuple[Penalty, csr_array | None], rows: slice, tol: float
) -> list[RowFit]:
    return solve_rows(design, np.arange(rows.start, rows.stop), given[0], tol, given[1])


def _on_block(
    design: Design, matrices: list[csr_array], work: Callable[..., Floats], rows: slice
) -> Floats:
    return work(design, np.arange(rows.start, rows.stop), *matrices)


def _mean_squares(design: Design, targets: Ints, coefs: csr_array) -> Floats:
    return design.mean_squares(targets, coefs)
