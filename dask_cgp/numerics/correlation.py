"""All M + 1 lagged products of many series, in fewer operations than M + 1 matrix products.

Time is cut into short frames. In a frame's Fourier basis a lag is only a phase, so one product
per frequency serves every lag from -M to M. Having both signs, only the upper triangle of node
pairs is needed, and Gauss's trick turns each complex product into three real ones.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_cgp.numerics.arrays import Floats

# A pair of tiles then stays in cache, and BLAS multiplies it without repacking.
TILE = 32
# With fewer, moving the data costs more than the products that are saved.
FEWEST_COLUMNS = 192


def lagged_products(z: Floats, lags: int) -> Floats:
    """Return the sum over k >= lag of `z[k] z[k - lag]'`, for lag = 0..lags."""
    steps, columns = z.shape
    if lags > 1 and columns >= FEWEST_COLUMNS and steps >= 100 * lags:
        return _by_frequency(z, lags)
    products = np.empty((lags + 1, columns, columns))
    for lag in range(lags + 1):
        np.matmul(z[lag:].T, z[: max(steps - lag, 0)], out=products[lag])
    return products


def _by_frequency(z: Floats, lags: int) -> Floats:
    steps, columns = z.shape
    # Longer frames waste less on their overlap, but leave more frequencies to combine.
    frame = 2 * min(int(np.sqrt(steps * lags) / 8), 8 * lags) + 1
    analyse_frame, analyse_window, combine = _transforms(frame, lags)
    frames = -(-steps // frame)
    terms = len(analyse_frame)
    # All room is taken once. Dask's workers return freed memory at once, and pay to get it back.
    products = np.empty((lags + 1, columns, columns))
    padded = np.zeros((frames * frame + 2 * lags, TILE))
    windows = _aligned((frame + 2 * lags, frames, TILE))
    frame_spectra = _aligned((-(-columns // TILE), terms, frames, TILE))
    window_spectra = _aligned((terms, frames, TILE))
    by_term, by_offset = _aligned((terms, TILE, TILE)), _aligned((2 * lags + 1, TILE, TILE))
    tiles = [slice(start, min(start + TILE, columns)) for start in range(0, columns, TILE)]
    for place, right in enumerate(tiles):
        across = right.stop - right.start
        padded[lags : lags + steps, :across] = z[:, right]
        windows[:] = sliding_window_view(padded, len(windows), axis=0)[::frame].transpose(2, 0, 1)
        _combine(analyse_window, windows, window_spectra)
        _combine(analyse_frame, windows[lags:-lags], frame_spectra[place])
        for left, spectra in zip(tiles[: place + 1], frame_spectra, strict=False):
            np.matmul(spectra.swapaxes(1, 2), window_spectra, out=by_term)
            _combine(combine, by_term, by_offset)
            pairs = by_offset[:, : left.stop - left.start, :across]
            products[:, right, left] = pairs[lags:].swapaxes(1, 2)
            products[:, left, right] = pairs[lags::-1]
    return products


def _aligned(shape: tuple[int, ...]) -> Floats:
    """Return room that starts on a cache line. BLAS reads small matrices where they lie."""
    size = math.prod(shape)
    room = np.empty(size + 8)
    start = -room.ctypes.data % 64 // room.itemsize
    return room[start : start + size].reshape(shape)


def _combine(weights: Floats, stack: Floats, out: Floats) -> None:
    np.matmul(weights, stack.reshape(len(stack), -1), out=out.reshape(len(out), -1))


def _transforms(frame: int, lags: int) -> tuple[Floats, Floats, Floats]:
    """Return U, V, W with `(W (U a * V b))[d] = sum_n a[n] b[n + d]`, for d = 0..2 lags."""
    size = frame + 2 * lags  # Odd, so only the zeroth frequency is real.
    angles = 2 * np.pi / size * (np.outer(np.arange(1, size // 2 + 1), np.arange(size)) % size)
    cos, sin, ones = np.cos(angles), np.sin(angles), np.ones((1, size))
    analyse_frame = np.vstack([ones, cos, sin, cos + sin])[:, :frame]
    analyse_window = np.vstack([ones, cos, sin, cos - sin])
    combine = np.vstack([ones / 2, cos + sin, cos - sin, -sin])[:, : 2 * lags + 1].T * 2 / size
    return analyse_frame, analyse_window, combine
