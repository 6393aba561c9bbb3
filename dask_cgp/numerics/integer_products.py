"""Products of series in 16-bit integers, which are quicker than float32 and serve screening.

Each series is scaled to the Euclidean norm of the largest integer. By Cauchy and Schwarz, no sum of
products can then leave 32 bits, whatever the tails are.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.jit import intrinsic, kernel, processor_has

NORM = 32767
ROWS = 6  # With two registers of sums each, and their operands, they fill the sixteen of AVX2.


def are_quicker() -> bool:
    """Say whether integers pay on this processor. Others multiply floats as fast."""
    return processor_has("avx2")


def lanes() -> int:
    """Return how many 32-bit sums fill two registers."""
    return 32 if processor_has("avx512bw") else 16


def integer_error(steps: int) -> float:
    """Return how far a product may be off, over the product of the norms: six standard errors."""
    return 6 * np.sqrt(2 / 12) / NORM + steps / (4 * NORM**2)


@dataclass(frozen=True)
class IntegerSeries:
    """Rounded series: `values * units[:, None]`, with zeros to fill whole blocks."""

    values: NDArray[np.int16]
    units: NDArray[np.float32]
    count: int

    @classmethod
    def of(cls, series: Floats, multiple: int, before: int = 0, width: int = 0) -> Self:
        """Round (series, step) values. They start at step `before`, of `width` or more."""
        count, steps = series.shape
        width = max(width, steps + before)
        units = np.zeros(count + -count % multiple, np.float32)
        units[:count] = (np.sqrt(np.einsum("nt,nt->n", series, series)) / NORM).clip(1e-30)
        values = np.zeros((len(units), width + width % 2), np.int16)
        values[:count, before : before + steps] = np.rint(series / units[:count, None])
        return cls(values, units, count)

    @classmethod
    def packed(cls, series: Floats) -> Self:
        """Round the series, and lay them out as (block, pair of steps, series x step of a pair)."""
        plain = cls.of(series, lanes())
        pairs = plain.values.view(np.int32).reshape(-1, lanes(), plain.values.shape[1] // 2)
        return cls(
            np.ascontiguousarray(pairs.swapaxes(1, 2)).view(np.int16), plain.units, len(series)
        )

    def times(self, packed: Self, offset: int) -> NDArray[np.float32]:
        """Return the (series, packed series) sums of products, from step `offset` of ours."""
        if packed.values.shape[2] != 2 * lanes():  # The kernel would write out of bounds.
            raise RuntimeError("These series were packed for another processor.")
        products = np.empty((len(self.units), len(packed.units)), np.float32)
        _multiply(self.values, offset, packed.values, products)
        products *= packed.units
        products *= self.units[:, None]
        return products[: self.count, : packed.count]


class PackedTiles(dict[int, IntegerSeries]):
    """A cache of packed series, by their first source.

    Their layout suits only the processor that packed them, so the cache is empty when it arrives
    on another worker, which packs its own.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


@kernel
def _multiply(rows: Any, offset: int, packed: Any, products: Any) -> None:
    for top in range(0, len(rows), 16 * ROWS):  # These stay in cache while all blocks pass.
        for block in range(len(packed)):
            for row in range(top, min(top + 16 * ROWS, len(rows)), ROWS):
                multiply_block(
                    rows, row, offset, packed[block], products, block * packed.shape[2] // 2
                )


@intrinsic
def multiply_block(
    typing_context: Any, rows: Any, row: Any, offset: Any, block: Any, out: Any, left: Any
) -> tuple[Any, Any]:
    """Set `out[row:, left:]` for `ROWS` rows and one packed block.

    Widening, multiplying and adding neighbours is the pattern that LLVM turns into `pmaddwd`.
    """
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        series, packed, products = (
            context.make_array(signature.args[place])(context, builder, arguments[place])
            for place in (0, 3, 4)
        )
        whole, size = ir.IntType(32), lanes() // 2
        sums, shorts = ir.VectorType(whole, size), ir.VectorType(ir.IntType(16), lanes())
        wide, floats = ir.VectorType(whole, lanes()), ir.VectorType(ir.FloatType(), size)
        picks = [ir.Constant(sums, list(range(first, lanes(), 2))) for first in (0, 1)]

        def at(array: Any, place: int, column: Any, kind: Any) -> Any:
            index = builder.add(arguments[1], arguments[1].type(place))
            down = builder.mul(index, builder.extract_value(array.strides, 0))
            start = builder.gep(array.data, [column])
            return cgutils.pointer_add(builder, start, down, kind.as_pointer())

        starts = [at(series, place, arguments[2], whole) for place in range(ROWS)]
        totals = [[cgutils.alloca_once_value(builder, sums(None)) for _ in picks] for _ in starts]
        halves = builder.bitcast(packed.data, shorts.as_pointer())
        with cgutils.for_range(builder, builder.extract_value(packed.shape, 0)) as loop:
            twice = builder.add(loop.index, loop.index)
            places = (builder.gep(halves, [builder.add(twice, twice.type(k))]) for k in (0, 1))
            columns = [builder.sext(builder.load(place, align=1), wide) for place in places]
            for start, own in zip(starts, totals, strict=True):
                pair = builder.load(builder.gep(start, [loop.index]), align=1)
                lone = builder.insert_element(sums(None), pair, whole(0))
                spread = builder.bitcast(builder.shuffle_vector(lone, lone, sums(None)), shorts)
                for column, total in zip(columns, own, strict=True):
                    terms = builder.mul(builder.sext(spread, wide), column)
                    even, odd = (builder.shuffle_vector(terms, terms, pick) for pick in picks)
                    builder.store(builder.add(builder.load(total), builder.add(even, odd)), total)
        for place, own in enumerate(totals):
            for half, total in enumerate(own):
                column = builder.add(arguments[5], arguments[5].type(half * size))
                value = builder.sitofp(builder.load(total), floats)
                builder.store(value, at(products, place, column, floats), align=1)

    return types.void(rows, types.intp, types.intp, block, out, types.intp), build
