"""Everything the estimators ask of the data, answered from the lagged covariances."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, HoldsArrays
from dask_cgp.numerics.gram_design import GramDesign
from dask_cgp.numerics.linearisation import Linearisation
from dask_cgp.numerics.polynomials import all_terms, horner_stages, run_horner, shifted
from dask_cgp.numerics.simd import LANES
from dask_cgp.numerics.terms import add_node_products


@dataclass(frozen=True)
class Covariances(HoldsArrays):
    """Mean products of the present `x[k]` and the past `[x[k - 1], ..., x[k - M]]`."""

    present: Floats  # (N, N)
    cross: Floats  # (N, MN)
    gram: Floats  # (MN, MN)

    @property
    def nodes(self) -> int:
        return len(self.present)

    @property
    def lags(self) -> int:
        return len(self.gram) // self.nodes

    def block(self, row: int, column: int) -> Floats:
        """Return the mean of `x[k - row] x[k - column]'`, as a view."""
        if row == 0 == column:
            return self.present
        if column == 0:
            return self.block(0, row).T
        columns = slice((column - 1) * self.nodes, column * self.nodes)
        if row == 0:
            return self.cross[:, columns]
        return self.gram[(row - 1) * self.nodes : row * self.nodes, columns]

    def regression(self) -> GramDesign:
        """Return the regression of each node on the whole past."""
        return GramDesign(self.gram, self.cross, self.present.diagonal().copy())

    def own_products(self) -> Floats:
        """Return each node's mean products with its own past, as (node, lag 0..M, lag 0..M)."""
        lags = range(self.lags + 1)
        return np.array([[self.block(i, j).diagonal() for j in lags] for i in lags]).T

    def linearised(self, point: Linearisation) -> GramDesign:
        adjacency, c = point.adjacency, point.c
        past_by_error, past_by_signal = np.empty((2, self.lags * self.nodes, self.nodes))
        for tile, stages in self._stages(adjacency, c, self.gram, 0):
            past_by_error[tile] = (self.cross[:, tile] - stages[0]).T
            past_by_signal[tile] = stages[1].T
        gram = np.empty_like(self.present)
        for tile, stages in self._stages(adjacency, c, past_by_signal, 1):
            gram[tile] = stages[0].T
        mean_square, by_error = self.present.diagonal().copy(), []
        for tile, stages in self._stages(adjacency, c, self.cross.T, 0):
            mean_square[tile] -= stages[0, tile].diagonal()
        for tile, stages in self._stages(adjacency, c, past_by_error, 0):
            mean_square[tile] -= stages[0, tile].diagonal()
            by_error.append(stages[1 : None if point.whole else 2].swapaxes(1, 2))
        slopes = np.ascontiguousarray(np.concatenate(by_error, axis=1))
        if point.whole:  # A transposed carries residuals back to the nodes that feed them.
            run_horner(csr_array(adjacency.T), slopes)
        return GramDesign.around(adjacency, gram, point.step * slopes[0], mean_square)

    def _stages(
        self, adjacency: csr_array, c: Floats, past: Floats, lowest: int
    ) -> Iterator[tuple[slice, Floats]]:
        """Filter the columns of `past` in strips that stay in cache."""
        for start in range(0, past.shape[1], LANES):
            tile = slice(start, start + LANES)
            strip = np.ascontiguousarray(past[:, tile]).reshape(self.lags, self.nodes, -1)
            yield tile, horner_stages(adjacency, c, strip, lowest)

    def term_products(self, adjacency: csr_array, columns: slice) -> Floats:
        """Return each node's mean products of the terms `A^j x[k - i]`; see `TermProducts`.

        Disjoint `columns` give parts that add.
        """
        lag, power = all_terms(self.lags)
        first, count = np.flatnonzero(power == 0), np.bincount(lag)
        products = np.zeros((self.nodes, len(lag), len(lag)))
        for start in range(columns.start, columns.stop, LANES):
            tile = slice(start, min(start + LANES, columns.stop))
            powers = shifted(adjacency, np.eye(self.nodes, tile.stop - start, -start), power.max())
            for row in range(self.lags + 1):
                for column in range(row, self.lags + 1):
                    left = shifted(adjacency, self.block(row, column)[:, tile], count[row] - 1)
                    add_node_products(
                        products, first[row], first[column], left, powers[: count[column]]
                    )
        return products
