"""Spread row problems over the workers, which share one design each."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed
from scipy.sparse import csr_array

from dask_cgp.engine.execution import even_slices, gather, share, task, thread_count
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.rows import Design, Penalty, RowFit, solve_rows

MOST_ROWS = 256
FEWEST_ROWS = 16


@dataclass(frozen=True)
class Rows:
    """One least-squares problem per node, all on the same regressors."""

    design: Delayed
    count: int

    def solve(self, penalty: Penalty, tol: float, start: csr_array | None = None) -> list[RowFit]:
        """Return the fit of all rows at each point of the penalty's path."""
        tasks = [
            task(
                _solve_block,
                self.design,
                share((penalty.of_rows(rows), None if start is None else start[rows])),
                rows=rows,
                tol=tol,
            )
            for rows in self._blocks()
        ]
        return [RowFit.stack(point) for point in zip(*gather("Solving rows", tasks), strict=True)]

    def mean_squares(self, coefs: csr_array) -> Floats:
        """Return the mean squared residual that these coefficients leave in each row."""
        tasks = [
            task(_score_block, self.design, share(coefs[rows]), rows=rows)
            for rows in self._blocks()
        ]
        return np.concatenate(gather("Scoring rows", tasks))

    def _blocks(self) -> list[slice]:
        # Rows differ in cost, so each thread gets several blocks to even out with.
        parts = min(4 * thread_count(), self.count // FEWEST_ROWS)
        return even_slices(self.count, max(parts, -(-self.count // MOST_ROWS)))


def _solve_block(
    design: Design, given: tuple[Penalty, csr_array | None], rows: slice, tol: float
) -> list[RowFit]:
    return solve_rows(design, np.arange(rows.start, rows.stop), given[0], tol, given[1])


def _score_block(design: Design, coefs: csr_array, rows: slice) -> Floats:
    return design.mean_squares(np.arange(rows.start, rows.stop), coefs)
