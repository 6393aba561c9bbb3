"""All M + 1 lagged products of many series, in fewer operations than M + 1 matrix products.

Time is cut into short frames. In a frame's Fourier basis a lag is only a phase, so one product
per frequency serves every lag from -M to M. Having both signs, only the upper triangle of node
pairs is needed, and Gauss's trick turns each complex product into three real ones.
"""

import numpy as np

from dask_cgp.numerics.arrays import Floats

# A pair of tiles then stays in cache, and BLAS multiplies it without repacking.
TILE = 48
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
    tiles = [slice(start, start + TILE) for start in range(0, columns, TILE)]
    products = np.empty((lags + 1, columns, columns))
    window_steps = np.arange(frame + 2 * lags)[:, None] + frame * np.arange(frames)
    spectra = []
    for right in tiles:
        padded = np.zeros((frames * frame + 2 * lags, len(z.T[right])))
        padded[lags : lags + steps] = z[:, right]
        windows = padded[window_steps]
        window_spectra = np.tensordot(analyse_window, windows, axes=1)
        spectra.append(np.tensordot(analyse_frame, windows[lags:-lags], axes=1).swapaxes(1, 2))
        for left, frame_spectra in zip(tiles, spectra, strict=False):
            by_offset = np.tensordot(combine, frame_spectra @ window_spectra, axes=1)
            products[:, right, left] = by_offset[lags:].transpose(0, 2, 1)
            products[:, left, right] = by_offset[lags::-1]
    return products


def _transforms(frame: int, lags: int) -> tuple[Floats, Floats, Floats]:
    """Return U, V, W with `(W (U a * V b))[d] = sum_n a[n] b[n + d]`, for d = 0..2 lags."""
    size = frame + 2 * lags  # Odd, so only the zeroth frequency is real.
    angles = 2 * np.pi / size * (np.outer(np.arange(1, size // 2 + 1), np.arange(size)) % size)
    cos, sin, ones = np.cos(angles), np.sin(angles), np.ones((1, size))
    analyse_frame = np.vstack([ones, cos, sin, cos + sin])[:, :frame]
    analyse_window = np.vstack([ones, cos, sin, cos - sin])
    combine = np.vstack([ones / 2, cos + sin, cos - sin, -sin])[:, : 2 * lags + 1].T * 2 / size
    return analyse_frame, analyse_window, combine
