"""Sparse times dense, the product that gradients and matrix polynomials spend their time in."""

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.simd import LANES, add_rows

# From this many uses of each dense row, copying a strip to fit the cache pays.
REUSE_TO_PACK = 3


def add_product(total: Floats, matrix: csr_array, dense: Floats) -> Floats:
    """Add `matrix @ dense` to the C-ordered `total` in place, and return it."""
    _add_product(
        total,
        matrix.indptr.astype(np.int64, copy=False),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data.astype(total.dtype, copy=False),
        np.ascontiguousarray(dense, total.dtype),
    )
    return total


def product(matrix: csr_array, dense: Floats) -> Floats:
    """Return `matrix @ dense`, without holding the GIL."""
    return add_product(np.zeros((matrix.shape[0], dense.shape[1]), dense.dtype), matrix, dense)


@kernel
def _add_product(total: Floats, indptr: Ints, indices: Ints, data: Floats, dense: Floats) -> None:
    width = dense.shape[1]
    whole = width - width % LANES
    if width > LANES and len(data) >= REUSE_TO_PACK * len(dense):
        room = np.empty((len(dense) + 1) * LANES, dense.dtype)
        start = (64 - np.int64(room.ctypes.data) % 64) // dense.itemsize  # On a cache line.
        strip = room[start : start + len(dense) * LANES].reshape(len(dense), LANES)
        for left in range(0, whole, LANES):
            for row in range(len(dense)):
                source = dense[row, left:]
                for k in range(LANES):
                    strip[row, k] = source[k]
            for row in range(len(total)):
                terms = slice(indptr[row], indptr[row + 1])
                add_rows(total[row, left:], strip, 0, indices[terms], data[terms])
    else:
        for row in range(len(total)):
            terms = slice(indptr[row], indptr[row + 1])
            for left in range(0, whole, LANES):
                add_rows(total[row, left:], dense, left, indices[terms], data[terms])
    if whole < width:
        for row in range(len(total)):
            out = total[row, whole:]
            for at in range(indptr[row], indptr[row + 1]):
                source = dense[indices[at], whole:]
                for k in range(out.size):
                    out[k] += data[at] * source[k]
