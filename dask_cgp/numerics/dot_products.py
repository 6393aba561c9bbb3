"""All products among a few dozen long series, the work that a wide fit spends most time on.

BLAS is tuned for large matrices, and takes twice as long on these. Here twelve sums at a time stay
in registers, which fills the sixteen of AVX2.
"""

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import kernel

DOWN, ACROSS = 4, 3
# Values that stay in a core's own cache. On more, BLAS is as quick.
CACHED_VALUES = 2**18


@kernel
def window_products(
    series: Floats, rows: Ints, starts: Ints, last: Floats, roots: Floats, spans: Ints, scale: float
) -> Floats:
    """Return the weighted products of each `series[row, start:]` and, after those, of `last`.

    A step's weight is the square of its root, times the scale. Only the `spans` of steps count.
    """
    count, steps = len(rows) + 1, 0
    for span in spans:
        steps += span[1] - span[0]
    width = steps + -steps % 8  # Each window starts on a cache line.
    room = np.empty(count * width + 8)
    first = (64 - np.int64(room.ctypes.data) % 64) // 8
    v = room[first : first + count * width].reshape(count, width)
    for place in range(count):
        window, done = series[rows[place], starts[place] :] if place < len(rows) else last, 0
        for span in spans:
            own, weights, taken = window[span[0] : span[1]], roots[span[0] :], v[place, done:]
            for k in range(len(own)):
                taken[k] = own[k] * weights[k]
            done += len(own)
    products, end = np.empty((count, count)), np.uint64(count - 1)
    for top in range(0, count, DOWN):
        a, b = np.uint64(top), min(np.uint64(top + 1), end)
        c, d = min(np.uint64(top + 2), end), min(np.uint64(top + 3), end)
        for left in range(0, min(top + DOWN, count), ACROSS):
            x, y, z = np.uint64(left), min(np.uint64(left + 1), end), min(np.uint64(left + 2), end)
            ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = 0.0
            for k in range(steps):
                p, q, r = v[x, k], v[y, k], v[z, k]
                ax, ay, az = ax + v[a, k] * p, ay + v[a, k] * q, az + v[a, k] * r
                bx, by, bz = bx + v[b, k] * p, by + v[b, k] * q, bz + v[b, k] * r
                cx, cy, cz = cx + v[c, k] * p, cy + v[c, k] * q, cz + v[c, k] * r
                dx, dy, dz = dx + v[d, k] * p, dy + v[d, k] * q, dz + v[d, k] * r
            products[a, x], products[a, y], products[a, z] = ax, ay, az
            products[b, x], products[b, y], products[b, z] = bx, by, bz
            products[c, x], products[c, y], products[c, z] = cx, cy, cz
            products[d, x], products[d, y], products[d, z] = dx, dy, dz
    for row in range(count):
        for column in range(row + 1):
            products[row, column] = products[column, row] = scale * products[row, column]
    return products
