"""Look into, join and change matrices of compressed rows.

SciPy's own indexing and stacking build intermediate matrices, and check the format of each.
Cross-validation does thousands of these operations, so on small data the checks take much time.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints


def places_of(matrix: csr_array) -> tuple[Ints, Ints]:
    """Return the row and the column of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices


def entries_at(matrix: csr_array, rows: Ints, columns: Ints) -> Floats:
    """Return `matrix[rows, columns]`. No entry may be stored twice."""
    if not matrix.nnz:
        return np.zeros(len(rows), matrix.dtype)
    (own_rows, own_columns), width = places_of(matrix), np.int64(matrix.shape[1])
    stored, wanted = own_rows * width + own_columns, rows * width + columns
    order = np.argsort(stored, kind="stable")
    found = order[np.searchsorted(stored[order], wanted).clip(max=len(order) - 1)]
    return np.where(stored[found] == wanted, matrix.data[found], 0)


def side_by_side(matrices: Sequence[csr_array]) -> csr_array:
    """Join matrices by their columns. A lone one is not copied."""
    return matrices[0] if len(matrices) == 1 else sparse.hstack(matrices, format="csr")


def one_above_another(matrices: Sequence[csr_array]) -> csr_array:
    """Join matrices by their rows. A lone one is not copied."""
    return matrices[0] if len(matrices) == 1 else sparse.vstack(matrices, format="csr")


def among_empty_rows(matrix: csr_array, rows: Ints, count: int) -> csr_array:
    """Return `count` rows, of which these are the matrix's and the others are empty."""
    if (np.diff(rows) < 0).any():
        matrix, rows = matrix[np.argsort(rows)], np.sort(rows)
    if len(rows) == count:
        return matrix
    bounds = matrix.indptr[np.searchsorted(rows, np.arange(count + 1))]
    return csr_array((matrix.data, matrix.indices, bounds), shape=(count, matrix.shape[1]))


def with_rows(matrix: csr_array, rows: Ints, new: csr_array) -> csr_array:
    """Return the matrix with these rows replaced."""
    order = np.arange(matrix.shape[0])
    order[rows] = len(order) + np.arange(len(rows))
    return one_above_another([matrix, new])[order]
