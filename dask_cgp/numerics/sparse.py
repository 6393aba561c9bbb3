"""Sparse times dense, the product that gradients and matrix polynomials spend their time in."""

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import kernel

# Columns handled at once, so that the dense rows in use stay in cache between sparse rows.
STRIP = 512


def add_product(total: Floats, matrix: csr_array, dense: Floats) -> Floats:
    """Add `matrix @ dense` to the C-ordered `total` in place, and return it."""
    _add_product(
        total,
        matrix.indptr.astype(np.int64, copy=False),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data,
        np.ascontiguousarray(dense),
    )
    return total


def product(matrix: csr_array, dense: Floats) -> Floats:
    """Return `matrix @ dense`, without holding the GIL."""
    return add_product(np.zeros((matrix.shape[0], dense.shape[1])), matrix, dense)


@kernel
def _add_product(total: Floats, indptr: Ints, indices: Ints, data: Floats, dense: Floats) -> None:
    for left in range(0, dense.shape[1], STRIP):
        right = min(left + STRIP, dense.shape[1])
        for row in range(len(total)):
            out = total[row, left:right]
            at, stop = indptr[row], indptr[row + 1]
            # Four terms at a time: the loop is bound by the loads and stores of `out`.
            while at + 4 <= stop:
                p, q = dense[indices[at], left:right], dense[indices[at + 1], left:right]
                r, s = dense[indices[at + 2], left:right], dense[indices[at + 3], left:right]
                a, b, c, d = data[at], data[at + 1], data[at + 2], data[at + 3]
                for k in range(out.size):
                    out[k] += a * p[k] + b * q[k] + c * r[k] + d * s[k]
                at += 4
            while at < stop:
                p, a = dense[indices[at], left:right], data[at]
                for k in range(out.size):
                    out[k] += a * p[k]
                at += 1
