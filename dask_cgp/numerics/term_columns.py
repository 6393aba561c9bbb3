"""Where each (lag, source) term stands among the columns of a regression on the past."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Ints
from dask_cgp.numerics.sparse_rows import side_by_side


@dataclass(frozen=True)
class Columns:
    """Lag 1 of every source comes first, then lag 2, and so on.

    The sources are the nodes, then the outside drivers, then the factors. Each driver is there
    twice: first a step early, so that its lag 1 is the present, and then as it is.

    >>> columns = Columns(lags=3, nodes=10, factors=2)
    >>> int(columns.at(lag=2, source=5)), [int(part) for part in columns.split(17)]
    (17, [2, 5])
    """

    lags: int
    nodes: int
    factors: int = 0
    drivers: int = 0

    @property
    def first_factor(self) -> int:
        return self.nodes + 2 * self.drivers

    @property
    def sources(self) -> int:
        return self.first_factor + self.factors

    @property
    def width(self) -> int:
        return self.lags * self.sources

    def at(self, lag: ArrayLike, source: ArrayLike) -> Ints:
        """Return the columns of these terms. Lags count from 1."""
        return (np.asarray(lag, np.int64) - 1) * self.sources + np.asarray(source, np.int64)

    def split(self, columns: ArrayLike) -> tuple[Ints, Ints]:
        """Return each column's lag and source."""
        lag, source = np.divmod(columns, self.sources)
        return lag + 1, source

    def of_driver(self, delay: ArrayLike, driver: ArrayLike) -> Ints:
        """Return the columns of drivers that act after these delays, which count from 0."""
        as_it_is = np.asarray(delay) > 0
        return self.at(np.maximum(delay, 1), self.nodes + self.drivers * as_it_is + driver)

    def split_drivers(self, columns: Ints) -> tuple[Ints, Ints]:
        """Undo `of_driver`. The driver is -1 for a column that is none's."""
        lag, source = self.split(columns)
        as_it_is, driver = np.divmod(source - self.nodes, self.drivers)
        is_driver = (self.nodes <= source) & (source < self.first_factor)
        return lag * as_it_is, np.where(is_driver, driver, -1)

    def ones(self, target: ArrayLike, lag: ArrayLike, source: ArrayLike) -> csr_array:
        """Return a row for each node, with ones at these terms. The indices broadcast."""
        places = [part.ravel() for part in np.broadcast_arrays(target, self.at(lag, source))]
        return csr_array((np.ones(len(places[0])), tuple(places)), shape=(self.nodes, self.width))

    def among_nodes(self, coefs: csr_array, lag: int) -> csr_array:
        """Return one lag's (target, node) weights."""
        first = int(self.at(lag, 0))
        return coefs[:, first : first + self.nodes]

    def moved_from(self, other: Self, coefs: csr_array) -> csr_array:
        """Lay out weights that are in `other`'s columns. Drivers that it lacks stay zero."""
        lag, source = other.split(coefs.indices)
        source += (source >= other.first_factor) * (self.first_factor - other.first_factor)
        entries = coefs.data, self.at(lag, source), coefs.indptr
        # A copy, as callers change the result in place.
        return csr_array(entries, shape=(coefs.shape[0], self.width), copy=True)

    def stacked(self, matrices: list[csr_array]) -> csr_array:
        """Lay out one (target, node) matrix for each of the first lags."""
        plain = type(self)(len(matrices), self.nodes)
        return self.moved_from(plain, side_by_side(matrices))
