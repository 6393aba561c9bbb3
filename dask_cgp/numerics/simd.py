"""A weighted sum of short rows that stays in vector registers.

Numba would store the running sum after every term. Written as one LLVM vector, it is stored
once, and LLVM splits the vector to suit whatever processor it compiles for.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 32


def _add_rows(
    typing_context: Any, out: Any, dense: Any, left: Any, indices: Any, data: Any
) -> tuple[Any, Any] | None:
    """Do `out[:LANES] += data @ dense[indices, left : left + LANES]`, on contiguous rows."""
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


add_rows: Any = intrinsic(_add_rows)
