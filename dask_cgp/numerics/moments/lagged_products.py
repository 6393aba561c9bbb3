"""Lagged second moments that add across blocks of time, and the products that they are made of.

Block (i, j) of the Gram matrix is the sum of `x[k - i] x[k - j]'` over the predicted steps k.
It differs from block (i - 1, j - 1) by one step at either end of each stretch, so the M + 1
blocks (0, j) and the steps at those ends say everything.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.blas import dgemm

from dask_cgp.numerics.arrays import Flags, Floats, HoldsArrays, Ints
from dask_cgp.numerics.jit import kernel

# A pair of tiles then stays in cache, and BLAS multiplies it without repacking.
TILE = 32
# With fewer, moving the data costs more than the products that are saved.
FEWEST_COLUMNS = 192

# Some rows of z; which of them are predicted steps; and, if any, those that a node must skip.
Excerpt: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True)
class Moments(HoldsArrays):
    """Sums over the predicted steps of `z = [x - basis @ origin, basis]`.

    The trend basis rides along as extra columns, so any trend can be taken off afterwards.
    """

    origin: Floats  # (degree + 1, node)
    products: Floats  # (lag 0..M, column, column): sum of z[k] z[k - lag]'
    spans: Ints  # (stretch, 2): the predicted steps
    ends: Floats  # (stretch, 2, lag 1..M, column): z[start - lag] and z[stop - lag]
    excerpt: Excerpt | None = None  # for what needs fourth moments
    gaps: Excerpt | None = None  # every predicted step that does not count for some node

    @classmethod
    def of(cls, z: Floats, first: int, spans: Ints, lags: int, origin: Floats) -> Self:
        """Reduce `z`, whose first row is step `first`, over the predicted steps in `spans`."""
        local = spans - first
        ends = z[local[:, :, None] - np.arange(1, lags + 1)]
        # Each stretch comes with its lead-in, and zeros keep it from meeting the next.
        apart = np.zeros((lags, z.shape[1]))
        pieces = [piece for start, stop in local for piece in (apart, z[start - lags : stop])][1:]
        products = lagged_products(pieces[0] if len(pieces) == 1 else np.vstack(pieces), lags)
        for lag in range(lags):  # The lead-ins are not themselves predicted.
            later, earlier = ends[:, 0, : lags - lag], ends[:, 0, lag:]
            _add_outer(products[lag], -np.vstack(later), np.vstack(earlier))
        return cls(origin, products, spans, ends)

    def excerpt_of(self, z: Floats, predicted: Flags, skipped: Flags | None) -> Excerpt:
        """Return these predicted rows of `z`, with their lead-ins."""
        totals = np.pad(np.append(0, predicted.cumsum()), (0, len(self.products) - 1), "edge")
        kept = totals[len(self.products) :] > totals[: len(z)]
        return z[kept], predicted[kept], *([] if skipped is None else [skipped[kept]])

    @staticmethod
    def joined(parts: Sequence["Moments"], origin: Floats, of_gaps: bool = False) -> Excerpt | None:
        """Join the parts' excerpts, or their gaps, about one origin."""
        nodes, rows, predicted, skipped = origin.shape[1], [], [], []
        for part in parts:
            if (own := part.gaps if of_gaps else part.excerpt) is not None:
                rows.append(own[0].copy())
                rows[-1][:, :nodes] -= rows[-1][:, nodes:] @ (origin - part.origin)
                predicted.append(own[1])
                skipped.append(own[2] if own[2:] else np.zeros((len(own[1]), nodes), bool))
        fields = [rows, predicted, *[skipped] * any(flags.any() for flags in skipped)]
        return tuple(map(np.concatenate, fields)) if rows else None

    @classmethod
    def total(cls, parts: Sequence[Self], origin: Floats | None = None) -> Self:
        """Add moments given in time order, about `origin` or else the first part's."""
        origin = parts[0].origin if origin is None else origin
        products = parts[0].products.copy()
        for part in parts[1:]:
            products += part.products
        ends = np.concatenate([part._move_origin(origin, products) for part in parts])
        spans = np.concatenate([part.spans for part in parts])
        # Where one stretch stops at the step the next starts, the two ends cancel.
        apart = spans[1:, 0] != spans[:-1, 1]
        opens, closes = np.append(True, apart), np.append(apart, True)
        return cls(
            origin,
            products,
            np.column_stack([spans[opens, 0], spans[closes, 1]]),
            np.stack([ends[opens, 0], ends[closes, 1]], axis=1),
            cls.joined(parts, origin),
            cls.joined(parts, origin, of_gaps=True),
        )

    def up_to(self, lags: int) -> Self:
        """Return the moments of a lower order, over the same steps and with no excerpt."""
        return type(self)(
            self.origin, self.products[: lags + 1], self.spans, self.ends[:, :, :lags]
        )

    def toeplitz(self, nodes: Ints, scale: Floats, factors: Floats) -> tuple[Floats, Floats]:
        """Return mean products and ends of these nodes over `scale`, and then of the factors.

        The products are (lag 0..M, source, source), and the ends (lag 1..M x source, stretch end).
        """
        count, sources = len(nodes), len(nodes) + len(factors)
        factor = 1.0 / (scale * np.sqrt((self.spans[:, 1] - self.spans[:, 0]).sum()))
        products = np.empty((len(self.products), sources, sources))
        for out, own in zip(products, self.products, strict=True):
            _take_scaled(out, 0, own, nodes, factor)
            out[:count, count:] = out[:count, :count] @ factors.T
            out[count:] = factors @ out[:count]
        ends = self.ends[..., nodes] * factor
        ends = np.concatenate([ends, ends @ factors.T], axis=-1)
        return products, np.ascontiguousarray(ends.reshape(2 * len(self.spans), -1).T)

    def _move_origin(self, origin: Floats, products: Floats) -> Floats:
        """Add to `products` what a change of origin does to our own; return the changed ends."""
        nodes = origin.shape[1]
        move = np.zeros((len(origin), self.products.shape[1]))
        move[:, :nodes] = origin - self.origin
        if move.any():
            for own, total in zip(self.products, products, strict=True):
                moved_rows = own[nodes:] - own[nodes:, nodes:] @ move
                left = np.hstack([own[:, nodes:], move.T])
                _add_outer(total, -left.T, np.vstack([move, moved_rows]))
        return self.ends - self.ends[..., nodes:] @ move

    def covariances(self, nodes: Ints, scale: Floats) -> tuple[Floats, Floats, Floats]:
        """Return mean products of these nodes over `scale`: present, present by past, and past."""
        lags, count = len(self.products) - 1, len(nodes)
        factor = 1.0 / (scale * np.sqrt((self.spans[:, 1] - self.spans[:, 0]).sum()))
        present, cross = np.empty((count, count)), np.empty((count, lags * count))
        for lag, products in enumerate(self.products):
            out, left = (cross, (lag - 1) * count) if lag else (present, 0)
            _take_scaled(out, left, products, nodes, factor)
        ends = (self.ends[..., nodes] * factor).reshape(-1, lags * count)
        signed = ends * np.tile([1.0, -1.0], len(self.spans))[:, None]
        gram = signed.T @ ends
        # Each block now holds its own end correction, and lacks the block diagonally above it.
        gram[:count, :count] += present
        gram[:count, count:] += cross[:, :-count]
        _add_transposed(gram, cross, count)
        for row in range(count, lags * count, count):
            gram[row : row + count, count:] += gram[row - count : row, :-count]
        return present, cross, gram


def _add_outer(total: Floats, left: Floats, right: Floats) -> None:
    """Add `left' right` to a C-ordered matrix with no temporary of its size."""
    dgemm(1.0, right, left, beta=1.0, c=total.T, trans_a=True, overwrite_c=True)


@kernel
def _take_scaled(out: Floats, left: int, source: Floats, nodes: Ints, factor: Floats) -> None:
    for a in range(len(nodes)):
        row, taken = source[nodes[a]], out[a, left:]
        for b in range(len(nodes)):
            taken[b] = row[np.uint64(nodes[b])] * factor[a] * factor[b]


@kernel
def _add_transposed(gram: Floats, cross: Floats, count: int) -> None:
    """Do `gram[count:, :count] += cross[:, :-count].T` in tiles that stay in cache."""
    for top in range(0, count, 64):
        for row in range(count, len(gram)):
            for column in range(top, min(top + 64, count)):
                gram[row, column] += cross[column, row - count]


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
    """Take all M + 1 products in fewer operations than M + 1 matrix products, by overlap-save.

    Time is cut into short frames. In a frame's Fourier basis a lag is only a phase, so one product
    per frequency serves every lag from -M to M. Having both signs, only the upper triangle of node
    pairs is needed, and Gauss's trick turns each complex product into three real ones.
    """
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
