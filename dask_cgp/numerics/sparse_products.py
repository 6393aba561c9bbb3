"""Sparse times dense, the product that gradients and matrix polynomials spend their time in."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import intrinsic, kernel, subkernel

# From this many uses of each dense row, copying a strip to fit the cache pays.
REUSE_TO_PACK = 3
LANES = 32


def add_product(total: Floats, matrix: csr_array, dense: Floats) -> Floats:
    """Add `matrix @ dense` to the C-ordered `total` in place, in its precision, and return it."""
    if dense.ndim == 1:
        total += matrix @ dense
    else:
        add_entries(total, matrix.indptr, matrix.indices, matrix.data, dense)
    return total


def add_entries(total: Floats, indptr: Ints, indices: Ints, data: Floats, dense: Floats) -> None:
    """Do `add_product` for a matrix that is given by the arrays of its compressed rows."""
    entries = (
        indptr.astype(np.int64, copy=False),
        indices.astype(np.int32, copy=False),
        data.astype(total.dtype, copy=False),
    )
    if dense.shape[1] > LANES and len(data) >= REUSE_TO_PACK * len(dense):
        _add_by_strips(total, *entries, np.ascontiguousarray(dense))
    else:
        _add_by_rows(total, *entries, np.ascontiguousarray(dense, total.dtype))


def rescaled(matrix: csr_array, scale: Floats) -> csr_array:
    """Return the matrix that acts on series divided by `scale` as this one does on the series."""
    return csr_array(matrix.multiply(scale).multiply(1.0 / scale[:, None]))


def rounding_error(terms: Ints | int) -> Floats:
    """Return how far a float32 sum of products may be off, over the sum of their sizes.

    Rounding errors grow as the root of their number.
    """
    return np.finfo(np.float32).eps * (2 + np.sqrt(terms))


def product(matrix: csr_array, dense: Floats) -> Floats:
    """Return `matrix @ dense`, without holding the GIL."""
    return add_product(np.zeros((matrix.shape[0], dense.shape[1]), dense.dtype), matrix, dense)


@kernel
def _add_by_strips(total: Floats, indptr: Ints, indices: Ints, data: Floats, dense: Floats) -> None:
    room = np.empty((len(dense) + 1) * LANES, total.dtype)
    start = (64 - np.int64(room.ctypes.data) % 64) // total.itemsize  # On a cache line.
    strip = room[start : start + len(dense) * LANES].reshape(len(dense), LANES)
    for left in range(0, dense.shape[1] - LANES + 1, LANES):
        for row in range(len(dense)):
            source = dense[row, left:]
            for k in range(LANES):
                strip[row, k] = source[k]
        for row in range(len(total)):
            terms = slice(indptr[row], indptr[row + 1])
            add_rows(total[row, left:], strip, 0, indices[terms], data[terms])
    _add_last_columns(total, indptr, indices, data, dense)


@kernel
def _add_by_rows(total: Floats, indptr: Ints, indices: Ints, data: Floats, dense: Floats) -> None:
    for row in range(len(total)):
        terms = slice(indptr[row], indptr[row + 1])
        for left in range(0, dense.shape[1] - LANES + 1, LANES):
            add_rows(total[row, left:], dense, left, indices[terms], data[terms])
    _add_last_columns(total, indptr, indices, data, dense)


@subkernel
def _add_last_columns(
    total: Floats, indptr: Ints, indices: Ints, data: Floats, dense: Floats
) -> None:
    whole = dense.shape[1] - dense.shape[1] % LANES
    if whole == dense.shape[1]:
        return
    for row in range(len(total)):
        out = total[row, whole:]
        for at in range(indptr[row], indptr[row + 1]):
            source = dense[indices[at], whole:]
            for k in range(out.size):
                out[k] += data[at] * source[k]


@intrinsic
def add_rows(
    typing_context: Any, out: Any, dense: Any, left: Any, indices: Any, data: Any
) -> tuple[Any, Any] | None:
    """Do `out[:LANES] += data @ dense[indices, left : left + LANES]`, on contiguous rows.

    Numba would store the running sum after every term. Written as one LLVM vector, it is stored
    once, and LLVM splits the vector to suit whatever processor it compiles for.
    """
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    if not out.dtype == dense.dtype == data.dtype:
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        total, rows, names, weights = (
            context.make_array(signature.args[place])(context, builder, arguments[place])
            for place in (0, 1, 3, 4)
        )
        vector = ir.VectorType(context.get_value_type(out.dtype), LANES)
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        stride = builder.extract_value(rows.strides, 0)
        first = builder.gep(rows.data, [arguments[2]])
        target = builder.bitcast(total.data, vector.as_pointer())
        running = cgutils.alloca_once_value(builder, builder.load(target, align=1))
        with cgutils.for_range(builder, names.nitems) as loop:
            name = builder.load(builder.gep(names.data, [loop.index]))
            offset = builder.mul(context.cast(builder, name, indices.dtype, types.intp), stride)
            row = cgutils.pointer_add(builder, first, offset, vector.as_pointer())
            weight = builder.load(builder.gep(weights.data, [loop.index]))
            lone = builder.insert_element(ir.Constant(vector, None), weight, ir.IntType(32)(0))
            spread = builder.shuffle_vector(lone, lone, lane_zero)
            term = builder.fmul(spread, builder.load(row, align=1), flags=["contract"])
            builder.store(builder.fadd(builder.load(running), term, flags=["contract"]), running)
        builder.store(builder.load(running), target, align=1)

    return types.void(out, dense, types.intp, indices, data), build
