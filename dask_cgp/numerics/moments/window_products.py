"""Rows' regressors as windows in the series, and the kernels that take and multiply them.

BLAS is tuned for large matrices, and takes twice as long on a few dozen long series. Here twelve
sums at a time stay in registers, which fills the sixteen of AVX2.
"""

from typing import NamedTuple

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import ZERO, kernel, subkernel
from dask_cgp.numerics.moments.row_design import next_square

DOWN, ACROSS = 4, 3
# Time: so many steps of a row's regressors are multiplied at once, which then stay in cache.
CACHED_STEPS = 504
LINE = 8  # the float64 values in a cache line


class Windows(NamedTuple):
    """For some rows, each member's values: `series[node, start:]`, for as long as `live` is."""

    series: Floats
    nodes: Ints
    starts: Ints
    indptr: Ints  # where each row's members start
    present: Floats  # (row, step): the targets, with NaN at a step that does not count for one
    live: Floats  # the root of each step's weight, or 0 if it counts for no row


@kernel
def window_moments(windows: Windows, moments: Floats) -> None:
    """Fill in each row's weighted mean products, over the steps that count for it."""
    for row in range(len(windows.present)):
        own, moments = next_square(moments, windows.indptr, row)
        scale = 1 / max(sum_products(windows, row, own), 1)
        for a in range(len(own)):
            for b in range(len(own)):
                own[a, b] *= scale


@subkernel
def sum_products(windows: Windows, row: int, products: Floats) -> int:
    """Fill in a row's weighted sums of products, and return how many steps count for it."""
    products[:], count = 0.0, 0
    for start in range(0, len(windows.live), CACHED_STEPS):
        spans, steps = counted_spans(windows, row, start, start + CACHED_STEPS)
        if steps:
            add_products(taken(windows, row, spans, steps), products)
        count += steps
    for a in range(len(products)):
        for b in range(a):
            products[b, a] = products[a, b]
    return count


@kernel
def window_residuals(windows: Windows, coefs: Floats, residuals: Floats) -> None:
    """Fill in what the coefficients leave of each target, weighted; 0 where it does not count."""
    live = windows.live
    for row in range(len(residuals)):
        left, present = residuals[row], windows.present[row]
        for step in range(len(left)):
            left[step] = present[step]
        for member in range(windows.indptr[row], windows.indptr[row + 1]):
            window = windows.series[windows.nodes[member], windows.starts[member] :]
            weight = coefs[member]
            for step in range(len(left)):
                left[step] -= weight * window[step]
        for step in range(len(left)):
            left[step] = 0.0 if np.isnan(left[step]) else left[step] * live[step]


@subkernel
def counted_spans(windows: Windows, row: int, start: int, stop: int) -> tuple[Ints, int]:
    """Return the spans of these steps that count for a row, and how many steps they hold."""
    present, live, stop = windows.present[row], windows.live, min(stop, len(windows.live))
    spans, count, steps = np.empty(((stop - start) // 2 + 1, 2), np.int64), 0, ZERO
    step = start
    while step < stop:
        first = step
        while step < stop and live[step] > 0 and not np.isnan(present[step]):
            step += 1
        if step > first:
            spans[count, 0], spans[count, 1] = first, step
            count, steps = count + 1, steps + step - first
        step += 1
    return spans[:count], steps


@subkernel
def taken(windows: Windows, row: int, spans: Ints, steps: int) -> Floats:
    """Return the weighted values of a row's members and, last, of its target.

    Each starts on a cache line, so a few zeros may follow the `steps` in the spans.
    """
    first, width = windows.indptr[row], steps + -steps % LINE
    count = windows.indptr[row + 1] - first + 1
    room = np.empty(count * width + LINE)
    offset = -(np.int64(room.ctypes.data) // room.itemsize) % LINE
    values = room[offset : offset + count * width].reshape(count, width)
    for place in range(count - 1):
        window = windows.series[windows.nodes[first + place], windows.starts[first + place] :]
        take_spans(window, windows.live, spans, values[place])
    take_spans(windows.present[row], windows.live, spans, values[count - 1])
    return values


@subkernel
def take_spans(window: Floats, live: Floats, spans: Ints, out: Floats) -> None:
    """Copy a window's weighted values within the spans, and fill up with zeros."""
    done = np.uint64(0)
    for span in range(len(spans)):
        start, length = np.uint64(spans[span, 0]), np.uint64(spans[span, 1] - spans[span, 0])
        for k in range(length):
            out[done + k] = window[start + k] * live[start + k]
        done += length
    for k in range(done, np.uint64(len(out))):
        out[k] = 0.0


@subkernel
def add_products(v: Floats, products: Floats) -> None:
    """Add `v @ v.T` to the lower triangle of `products`."""
    count, sums = len(v), np.empty((DOWN, ACROSS))
    end = np.uint64(count - 1)
    for top in range(0, count, DOWN):
        a, b = np.uint64(top), min(np.uint64(top + 1), end)
        c, d = min(np.uint64(top + 2), end), min(np.uint64(top + 3), end)
        for left in range(0, min(top + DOWN, count), ACROSS):
            x, y, z = np.uint64(left), min(np.uint64(left + 1), end), min(np.uint64(left + 2), end)
            ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = 0.0
            for k in range(v.shape[1]):
                p, q, r = v[x, k], v[y, k], v[z, k]
                ax, ay, az = ax + v[a, k] * p, ay + v[a, k] * q, az + v[a, k] * r
                bx, by, bz = bx + v[b, k] * p, by + v[b, k] * q, bz + v[b, k] * r
                cx, cy, cz = cx + v[c, k] * p, cy + v[c, k] * q, cz + v[c, k] * r
                dx, dy, dz = dx + v[d, k] * p, dy + v[d, k] * q, dz + v[d, k] * r
            sums[0, 0], sums[0, 1], sums[0, 2] = ax, ay, az
            sums[1, 0], sums[1, 1], sums[1, 2] = bx, by, bz
            sums[2, 0], sums[2, 1], sums[2, 2] = cx, cy, cz
            sums[3, 0], sums[3, 1], sums[3, 2] = dx, dy, dz
            for row in range(top, min(top + DOWN, count)):
                for column in range(left, min(left + ACROSS, row + 1)):
                    products[row, column] += sums[row - top, column - left]
