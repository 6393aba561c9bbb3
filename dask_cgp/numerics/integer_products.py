"""The screen of all pairs in 8-bit integers, with its threshold fused in.

Series are cut into chunks of steps, and each chunk has its own scale, so neither a long record nor
a wild value elsewhere costs digits. Values are rounded up or down at random, with the chances that
make the error's mean zero. The errors are then independent whatever the series are like, which
gives a bound on the error of a product. The screen lists regressors by their score plus that bound,
and the caller takes the few that are listed again, exactly.

Every processor gets the same integers and the same sums. Only their layout differs.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dask_cgp.numerics.arrays import TINY_ROOT, Floats, Ints
from dask_cgp.numerics.jit import intrinsic, kernel, processor_has
from dask_cgp.numerics.shortlists import Shortlists, offer

# Rounding adds at most 16 to the norm of a chunk, and 181 is the root of the largest 16-bit
# integer. So by Cauchy and Schwarz no sum over a chunk overflows, whatever the tails are.
CHUNK_STEPS, NORM = 256, 165
# The instructions want one factor unsigned, so sources are stored plus the largest size. Two
# products of 180 and 90 then just fit the 16 bits at which those instructions saturate.
LARGEST = 90
# The bound is so many standard errors. A value's rounding has a variance of 1/6 on average.
ERROR_Z, ROUNDING_VARIANCE = 5.0, 1 / 6
# With two registers of sums for each row, and their operands, they fill the sixteen of AVX2.
ROWS, REGISTERS = 6, 2
PANEL = 16 * ROWS  # These rows stay in cache while all the sources pass.


class Instruction(NamedTuple):
    """One that multiplies unsigned bytes by signed ones, and adds a few neighbouring products."""

    feature: str  # of the processors that have it
    name: str  # LLVM's
    register_bytes: int
    steps: int  # that it adds: two, into 16 bits, or four, into 32

    @property
    def lanes(self) -> int:
        """Return how many sources are multiplied at once."""
        return REGISTERS * self.register_bytes // self.steps


# The quickest first.
INSTRUCTIONS = (
    Instruction("avx512vnni", "llvm.x86.avx512.vpdpbusd.512", 64, 4),
    Instruction("avx512bw", "llvm.x86.avx512.pmaddubs.w.512", 64, 2),
    Instruction("avxvnni", "llvm.x86.avx512.vpdpbusd.256", 32, 4),
    Instruction("avx2", "llvm.x86.avx2.pmadd.ub.sw", 32, 2),
)


@cache
def instruction() -> Instruction | None:
    """Return this processor's best. One that has none multiplies floats as fast."""
    return next((own for own in INSTRUCTIONS if processor_has(own.feature)), None)


@dataclass(frozen=True)
class PackedSources:
    """Series of norm 1, in blocks of as many as are multiplied at once."""

    values: NDArray[np.uint8]  # (block, chunk, group of steps, source x step of the group)
    units: NDArray[np.float32]  # (block, chunk, source)
    coarseness: Floats  # by block: the largest unit of any chunk, over that chunk's norm
    norms: Floats  # that the series had
    layout: Instruction

    @classmethod
    def of(cls, series: Floats, layout: Instruction) -> Self:
        count, lanes = len(series), layout.lanes
        rounded, units, sizes = _rounded(series, np.zeros(1, int), series.shape[1], lanes, seed=0)
        norms = np.linalg.norm(sizes, axis=1).clip(TINY_ROOT)
        blocks, chunks = len(units) // lanes, units.shape[1]
        groups = (rounded.view(np.uint8) + np.uint8(LARGEST)).view(f"u{layout.steps}")
        values = np.ascontiguousarray(groups.reshape(blocks, lanes, -1).swapaxes(1, 2))
        scaled = (units / norms[:, None]).reshape(blocks, lanes, chunks).swapaxes(1, 2)
        return cls(
            values.view(np.uint8).reshape(blocks, chunks, -1, lanes * layout.steps),
            np.ascontiguousarray(scaled, np.float32),
            (units / sizes.clip(TINY_ROOT)).reshape(blocks, -1).max(axis=1),
            norms[:count],
            layout,
        )


class PackedTiles(dict[int, PackedSources]):
    """A cache of packed series, by their first source.

    Their layout suits only the processor that packed them, so the cache is empty when it arrives
    on another worker, which packs its own.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class PackedRows(NamedTuple):
    """Residuals of norm 1, each once for every delay that is screened."""

    words: NDArray[np.int32]  # (row x delay, chunk, group of steps): a group fills four bytes
    offsets: NDArray[np.int32]  # (row x delay, chunk): undoes what was added to the sources
    units: NDArray[np.float32]  # (row x delay, chunk)
    # A product's error is at most the norm of these two, the first times the source's coarseness.
    errors: Floats  # (row x delay, 2)
    norms: Floats  # that each row had

    @classmethod
    def of(cls, residuals: Floats, starts: Ints, width: int, layout: Instruction) -> "PackedRows":
        """Place the residuals at each of these steps of the sources, which have `width` steps."""
        rounded, units, sizes = _rounded(residuals, starts, width, ROWS, seed=1)
        norms = np.linalg.norm(sizes, axis=1, keepdims=True).clip(TINY_ROOT)
        words = rounded.view(f"u{layout.steps}").astype(np.uint32, copy=False)
        words = words * np.uint32(0x10001) if layout.steps == 2 else words  # A pair stands twice.
        largest = np.column_stack([sizes.max(axis=1), units.max(axis=1)]) / norms
        return cls(
            words.view(np.int32),
            -LARGEST * rounded.sum(axis=2, dtype=np.int32),
            (units / norms).astype(np.float32),
            ERROR_Z * np.sqrt(ROUNDING_VARIANCE) * largest,
            norms[: len(residuals) * len(starts) : len(starts), 0].copy(),
        )


def screen_packed(
    rows: PackedRows, sources: PackedSources, firsts: Ints, weights: Floats, lists: Shortlists
) -> None:
    """Offer the lists every regressor whose score may beat their bars, with the most it can be.

    At each delay, the sources are the regressors from one of `firsts` on.
    """
    if sources.layout != instruction():  # The kernel would read and write out of bounds.
        raise RuntimeError("These series were packed for another processor.")
    count = len(sources.norms)
    scales = np.zeros((len(firsts), len(sources.values) * sources.layout.lanes))
    scales[:, :count] = sources.norms / weights[firsts[:, None] + np.arange(count)]
    _screen(rows, sources.values, sources.units, sources.coarseness, scales, firsts, lists)


def _rounded(
    series: Floats, starts: Ints, width: int, multiple: int, seed: int
) -> tuple[NDArray[np.int8], Floats, Floats]:
    """Return (series x start, chunk, step) integers, and each chunk's unit and norm.

    Zeros fill the series up to `width` steps or a few more, and their number up to a `multiple`.
    """
    chunks, count = -(-width // CHUNK_STEPS), len(series) * len(starts)
    shape = count + -count % multiple, chunks, 4 * -(-width // (4 * chunks))
    rounded, (units, norms) = np.zeros(shape, np.int8), np.zeros((2, *shape[:2]))
    chances = np.random.default_rng(seed).random(shape[1:])
    _round(np.ascontiguousarray(series), starts.astype(np.int64), chances, rounded, units, norms)
    return rounded, units, norms


@kernel
def _round(
    series: Floats, starts: Ints, chances: Floats, rounded: Any, units: Floats, norms: Floats
) -> None:
    length = rounded.shape[2]
    for place in range(len(series) * len(starts)):
        row, start = series[place // len(starts)], starts[place % len(starts)]
        for chunk in range(rounded.shape[1]):
            first = chunk * length - start
            values, skipped = row[max(first, 0) : max(first + length, 0)], max(-first, 0)
            power, sizes, largest = 0.0, values.view(np.int64), np.int64(0)
            for step in range(len(values)):
                power += values[step] ** 2
                # Floats without their sign sort as integers do, whose maximum is vectorised.
                largest = max(largest, sizes[step] & np.int64(2**63 - 1))
            if power > 0:
                norms[place, chunk] = np.sqrt(power)
                unit = max(
                    np.sqrt(power) / NORM, np.int64(largest).view(np.float64) / (LARGEST - 1)
                )
                out, own = rounded[place, chunk, skipped:], chances[chunk, skipped:]
                units[place, chunk], scale = unit, 1 / unit
                for step in range(len(values)):
                    out[step] = np.int32(np.floor(values[step] * scale + own[step]))


@kernel
def _screen(
    rows: PackedRows,
    sources: Any,
    units: Any,
    coarseness: Floats,
    scales: Floats,
    firsts: Ints,
    lists: Shortlists,
) -> None:
    words, offsets, row_units, errors, norms = rows
    lanes, delays = units.shape[2], len(firsts)
    products, highest = np.empty((PANEL, lanes), np.float32), np.empty(delays)
    for top in range(0, len(norms) * delays, PANEL):
        count = min(PANEL, len(norms) * delays - top)
        for block in range(len(sources)):
            products[:] = 0.0
            for chunk in range(sources.shape[1]):
                for place in range(0, count, ROWS):
                    at = top + place, block, chunk, place
                    add_chunk(words, offsets, row_units, sources, units, products, at)
            left = block * lanes
            for delay in range(delays):
                highest[delay] = TINY_ROOT
                for lane in range(lanes):
                    highest[delay] = max(highest[delay], scales[delay, left + lane])
            row, delay = top // delays, top % delays
            for place in range(count):
                own = errors[top + place, 0] * coarseness[block]
                error = np.sqrt(own**2 + errors[top + place, 1] ** 2)
                # Nearly always, no product comes near the bar even at the block's highest scale.
                least, above = (
                    np.float32(lists.bars[row] / (norms[row] * highest[delay]) - error),
                    0,
                )
                for lane in range(lanes):
                    above += abs(products[place, lane]) >= least
                for lane in range(lanes if above else 0):
                    most = (abs(products[place, lane]) + error) * norms[row]
                    most *= scales[delay, left + lane]
                    if most > lists.bars[row]:
                        offer(lists, row, firsts[delay] + left + lane, most)
                row, delay = (row, delay + 1) if delay + 1 < delays else (row + 1, 0)


@intrinsic
def add_chunk(
    typing_context: Any,
    words: Any,
    offsets: Any,
    row_units: Any,
    sources: Any,
    units: Any,
    products: Any,
    at: Any,
) -> tuple[Any, Any]:
    """Add one chunk's products of `ROWS` rows and a block of sources to `products`.

    `at` holds the first row, the block, the chunk, and the first row's place among the products.
    """
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        layout = instruction()
        assert layout is not None
        size, index = layout.lanes // REGISTERS, context.get_value_type(types.intp)
        sums, floats = (ir.VectorType(own, size) for own in (_sum_type(layout), ir.FloatType()))
        octets = ir.VectorType(ir.IntType(8), layout.register_bytes)
        first, block, chunk, place = cgutils.unpack_tuple(builder, arguments[6])
        rows = [builder.add(first, index(row)) for row in range(ROWS)]
        halves = [index(half * size) for half in range(REGISTERS)]

        def pointer(argument: int, *indices: Any, kind: Any = None) -> Any:
            array_type = signature.args[argument]
            array = context.make_array(array_type)(context, builder, arguments[argument])
            found = cgutils.get_item_pointer(context, builder, array_type, array, indices)
            return found if kind is None else builder.bitcast(found, kind.as_pointer())

        def spread(value: Any, count: int) -> Any:
            lone = builder.insert_element(ir.VectorType(value.type, count)(None), value, index(0))
            return builder.shuffle_vector(lone, lone, ir.VectorType(ir.IntType(32), count)(None))

        def started(row: Any) -> Any:
            offset = builder.trunc(builder.load(pointer(1, row, chunk)), sums.element)
            return cgutils.alloca_once_value(builder, spread(offset, size))

        totals = [[started(row) for _ in halves] for row in rows]
        shape = context.make_array(signature.args[0])(context, builder, arguments[0]).shape
        with cgutils.for_range(builder, builder.extract_value(shape, 2)) as loop:
            starts = (index(half * layout.register_bytes) for half in range(REGISTERS))
            places = (pointer(3, block, chunk, loop.index, own, kind=octets) for own in starts)
            columns = [builder.load(own, align=1) for own in places]
            for row, own in zip(rows, totals, strict=True):
                word = builder.load(pointer(0, row, chunk, loop.index))
                signed = builder.bitcast(spread(word, layout.register_bytes // 4), octets)
                for column, total in zip(columns, own, strict=True):
                    added = multiply_add(builder, layout, builder.load(total), column, signed)
                    builder.store(added, total)
        for down, (row, own) in enumerate(zip(rows, totals, strict=True)):
            row_unit = spread(builder.load(pointer(2, row, chunk)), size)
            for half, total in zip(halves, own, strict=True):
                unit = builder.load(pointer(4, block, chunk, half, kind=floats), align=1)
                value = builder.sitofp(builder.load(total), floats)
                value = builder.fmul(value, builder.fmul(row_unit, unit))
                out = pointer(5, builder.add(place, index(down)), half, kind=floats)
                builder.store(builder.fadd(builder.load(out, align=1), value), out, align=1)

    places = types.UniTuple(types.intp, 4)
    return types.void(words, offsets, row_units, sources, units, products, places), build


def multiply_add(builder: Any, layout: Instruction, total: Any, unsigned: Any, signed: Any) -> Any:
    """Write the code that adds the products of two registers of bytes to a register of sums."""
    from llvmlite import ir
    from numba.core import cgutils

    def call(*operands: Any) -> Any:
        kind = ir.FunctionType(total.type, [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(builder.module, kind, layout.name)
        return builder.call(function, operands)

    if layout.steps == 2:
        return builder.add(total, call(unsigned, signed))
    return call(total, *(builder.bitcast(own, total.type) for own in (unsigned, signed)))


def _sum_type(layout: Instruction) -> Any:
    from llvmlite import ir

    return ir.IntType(8 * layout.steps)
