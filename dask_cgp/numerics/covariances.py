"""Everything the estimators ask of the data, answered from the lagged covariances."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, HoldsArrays
from dask_cgp.numerics.gram_design import GramDesign
from dask_cgp.numerics.polynomials import all_terms, shifted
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
