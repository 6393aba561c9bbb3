"""A few regressors for each row of a block, in the flat form that kernels take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Flags, Floats, Ints

# Memory: rows are taken in batches whose moments have about so many values, and so stay in cache.
BATCH_VALUES = 2**18
_COLUMN_BITS = 32


class Members(NamedTuple):
    """Each row's sorted columns, one row after another, as in a matrix of compressed rows.

    An array with a value for each member follows the same order. So do the rows' moments: a square
    for each row, of its members and then its target, flattened.

    >>> members = Members.at(np.array([2, 0, 2]), np.array([7, 4, 1]), count=3)
    >>> members.rows.tolist(), members.indices.tolist(), members.moment_bounds.tolist()
    ([0, 2, 2], [4, 1, 7], [0, 4, 5, 14])
    """

    indptr: Ints
    indices: Ints

    @classmethod
    def of(cls, matrix: csr_array) -> "Members":
        """Take the places of a matrix's stored entries."""
        return cls.and_values(matrix)[0]

    @classmethod
    def and_values(cls, matrix: csr_array) -> tuple["Members", Floats]:
        own = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        return cls(own.indptr.astype(np.int64), own.indices.astype(np.int64)), own.data.astype(
            float
        )

    @classmethod
    def of_sizes(cls, sizes: Ints, columns: Ints) -> "Members":
        indptr = np.zeros(len(sizes) + 1, np.int64)
        np.cumsum(sizes, out=indptr[1:])
        return cls(indptr, np.ascontiguousarray(columns, np.int64))

    @classmethod
    def at(cls, rows: Ints, columns: Ints, count: int) -> "Members":
        """Take (row, column) pairs in any order, with or without repeats, among `count` rows."""
        keys = np.sort(_keys(rows, columns), axis=None)
        keys = keys[np.diff(keys, prepend=-1) > 0]
        sizes = np.bincount(keys >> _COLUMN_BITS, minlength=count)
        return cls.of_sizes(sizes, keys & (2**_COLUMN_BITS - 1))

    @property
    def sizes(self) -> Ints:
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def rows(self) -> Ints:
        """Return each member's row."""
        return np.repeat(np.arange(len(self.indptr) - 1), self.sizes)

    @property
    def moment_bounds(self) -> Ints:
        """Return where each row's moments start, and where the last row's end."""
        return np.append(0, np.cumsum((self.sizes + 1) ** 2))

    def entries_of(self, rows: Ints) -> Ints:
        """Return the places of these rows' members. A row may be named more than once."""
        sizes = self.sizes[rows]
        shifts = self.indptr[rows] - (np.cumsum(sizes) - sizes)
        return np.repeat(shifts, sizes) + np.arange(sizes.sum())

    def of_rows(self, rows: Ints) -> "Members":
        return self.of_sizes(self.sizes[rows], self.indices[self.entries_of(rows)])

    def where(self, kept: Flags) -> "Members":
        return Members(np.append(0, np.cumsum(kept))[self.indptr], self.indices[kept])

    def with_more(self, rows: Ints, columns: Ints) -> "Members":
        pairs = np.append(self.rows, rows), np.append(self.indices, columns)
        return self.at(*pairs, len(self.indptr) - 1)

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Return where these (row, column) pairs stand among the members, or would stand."""
        return np.searchsorted(_keys(self.rows, self.indices), _keys(rows, columns))

    def has(self, rows: Ints, columns: Ints) -> Flags:
        keys, wanted = np.append(_keys(self.rows, self.indices), -1), _keys(rows, columns)
        return keys[np.searchsorted(keys[:-1], wanted)] == wanted

    def any_by_row(self, flags: Flags) -> Flags:
        return self.where(flags).sizes > 0

    def matrix(self, width: int, values: Floats | None = None) -> csr_array:
        """Return the rows with these values, or ones, at their members."""
        values = np.ones(len(self.indices)) if values is None else values
        return csr_array((values, self.indices, self.indptr), (len(self.indptr) - 1, width))

    def batches(self, costs: Ints | None = None) -> Iterator[tuple[slice, slice, "Members"]]:
        """Yield a few rows at a time, the places of their members, and those members.

        A row costs so many values of memory: by default, those of its moments.
        """
        ends = np.cumsum((self.sizes + 1) ** 2 if costs is None else costs)
        stops = np.flatnonzero(np.diff(ends // BATCH_VALUES, append=-1)) + 1
        for start, stop in zip([0, *stops.tolist()], stops.tolist(), strict=False):
            indptr = self.indptr[start : stop + 1]
            entries = slice(indptr[0], indptr[-1])
            yield slice(start, stop), entries, Members(indptr - indptr[0], self.indices[entries])


def _keys(rows: Ints, columns: Ints) -> Ints:
    """Return numbers that sort as the (row, column) pairs do."""
    return (np.asarray(rows, np.int64) << _COLUMN_BITS) + columns
