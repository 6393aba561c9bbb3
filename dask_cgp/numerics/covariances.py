"""Everything the estimators ask of the data, answered from the lagged covariances."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, HoldsArrays
from dask_cgp.numerics.gram_design import GramDesign
from dask_cgp.numerics.polynomials import apply_filters, shifted

# Columns handled at once: wide enough to vectorise, narrow enough for the cache.
TILE = 32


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

    def term_products(self, adjacency: csr_array, weights: Floats, columns: slice) -> Floats:
        """Return the mean products of the terms `A^j x[k - i]`, summed over weighted nodes.

        Terms run over i = 0..M and j = 0..i. Disjoint `columns` give parts that add.
        """
        offsets = np.cumsum(np.arange(self.lags + 2))
        terms = [slice(start, stop) for start, stop in pairwise(offsets)]
        products = np.zeros((offsets[-1], offsets[-1]))
        for tile, powers in self._powers(adjacency, columns):
            powers = (powers * weights[:, None]).reshape(len(powers), -1)
            for row in range(self.lags + 1):
                for column in range(row, self.lags + 1):
                    left = shifted(adjacency, self.block(row, column)[:, tile], row)
                    products[terms[row], terms[column]] += (
                        left.reshape(row + 1, -1) @ powers[: column + 1].T
                    )
        return np.triu(products) + np.triu(products, 1).T

    def mean_squares(self, adjacency: csr_array, c: Floats, columns: slice) -> Floats:
        """Return each node's mean squared residual. Disjoint `columns` give parts that add."""
        squares = np.zeros(self.nodes)
        for tile, powers in self._powers(adjacency, columns):
            filters = np.tensordot(c, powers, axes=1)
            squares[tile] += self.present.diagonal()[tile]
            for lag in range(1, self.lags + 1):
                # By symmetry, pairs of different lags are taken once and doubled.
                past = [self.block(other, lag)[:, tile] for other in range(1, lag + 1)]
                halved = c[:lag, : lag + 1] * np.append(np.ones(lag - 1), 0.5)[:, None]
                excess = apply_filters(adjacency, halved, past) - self.block(0, lag)[:, tile]
                squares += 2.0 * np.einsum("nt,nt->n", excess, filters[lag - 1])
        return squares

    def _powers(self, adjacency: csr_array, columns: slice) -> Iterator[tuple[slice, Floats]]:
        """Yield tiles of columns, each with those columns of `A^0..A^M`."""
        for start in range(columns.start, columns.stop, TILE):
            width = min(TILE, columns.stop - start)
            unit = np.eye(self.nodes, width, -start)
            yield slice(start, start + width), shifted(adjacency, unit, self.lags)
