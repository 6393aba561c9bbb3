"""Trends and seasons that are taken off the values, and marks of missing data among them.

Trends and seasons are fitted by least squares, from sums that add across blocks of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.levels import Profile

# Numbers that files often use for "no value".
USUAL_SENTINELS = (
    -99,
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -99999,
    -32767,
    -32768,
    999,
    999.9,
    9999,
    9999.9,
    99999,
    1e20,
    1e30,
    -1e30,
    9.96921e36,
    -3.4028235e38,
)
FEWEST_OTHERS = 10  # distinct values, or a series has no range for a mark to lie outside
# Every shape of a cycle of up to 25 steps; a smooth one of a longer cycle.
HARMONICS = 12
# A curve that has a smaller share of its sum of squares on a node's own steps is not fitted to it:
# off those steps it would be a thousand times its size on them.
LEAST_SEEN = 1e-6


def suspected_sentinels(values: Floats) -> Floats:
    """Return, by node, an extreme that repeats far from all its other values; else NaN.

    A value that files often use for "missing" need not repeat. Zeros that mostly follow one another
    are not suspected: they are what a machine reads while it is idle.
    """
    suspects = np.full(values.shape[1], np.nan)
    ends = np.stack([np.fmax.reduce(values), np.fmin.reduce(values)])
    for extremes in ends:
        usual = np.asarray(is_sentinel(extremes[:, None], np.array(USUAL_SENTINELS)).any(axis=1))
        holders = np.flatnonzero(values == extremes) % len(extremes)
        repeats = np.bincount(holders, minlength=len(extremes))
        kind = np.unique_inverse(extremes)[1]
        # Once in each of several nodes is as telling as several times in one.
        shared = np.bincount(kind, repeats)[kind]
        nodes = np.flatnonzero((usual | (shared > 1)) & np.isfinite(extremes))
        own, mark = values[:, nodes], extremes[nodes]
        inside = (own > ends[1, nodes]) & (own < ends[0, nodes])
        low, high = (
            own.min(0, where=inside, initial=np.inf),
            own.max(0, where=inside, initial=-np.inf),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            gap, spread = np.maximum(low - mark, mark - high), high - low
            # Counts and heavy tails reach far by chance, but seldom to one value again and again.
            often = usual[nodes] | (repeats[nodes] > 4)
            far = gap > np.where((mark < 0) & (low >= 0), 0.1, np.where(often, 0.5, 3.0)) * spread
        for slot in np.flatnonzero(far):
            rest, is_zero = own[inside[:, slot], slot], own[:, slot] == 0
            if mark[slot] == 0 and 2 * (is_zero[1:] & is_zero[:-1]).sum() >= is_zero.sum():
                continue
            if len(np.unique(rest)) >= FEWEST_OTHERS or usual[nodes[slot]]:
                suspects[nodes[slot]] = mark[slot]
    return suspects


def held(values: np.ndarray, sentinels: Sequence[float]) -> Flags:
    """Say which of the sentinels are among the values."""
    return np.array(
        [is_sentinel(np.asarray(values, float), mark).any() for mark in sentinels], bool
    )


def is_sentinel(values: Floats, sentinel: float | Floats) -> np.ndarray:
    """Allow for single precision on either side, and for its being written with fewer digits."""
    with np.errstate(over="ignore", invalid="ignore"):
        same = (values == sentinel) | (values == np.asarray(sentinel, np.float32))
        exact = (np.mod(sentinel, 1) == 0) & (np.abs(sentinel) < 1e15) | np.isinf(sentinel)
        if np.all(exact):
            return same
        return same | (np.abs(values - sentinel) <= 2e-7 * np.abs(sentinel)) & ~exact


@dataclass(frozen=True)
class Basis:
    """Legendre polynomials, with steps `0..span - 1` mapped to [-1, 1], then waves, then slots."""

    span: int
    degree: int
    periods: Sequence[float] = ()  # each with its harmonics
    sinusoids: Sequence[float] = ()  # further periods, each alone
    profile: Profile | None = None

    @property
    def size(self) -> int:
        return self.at(np.zeros(1)).shape[1]

    def ahead(self, coefficients: Floats) -> Floats:
        """Return the coefficients of the same curves, each moved a step earlier."""
        steps = np.arange(max(self.span, 2 * self.size))[:: self.span // 5000 + 1]
        return np.linalg.lstsq(self.at(steps), self.at(steps + 1) @ coefficients, rcond=None)[0]

    def at(self, positions: Ints | Floats) -> Floats:
        places = 2.0 * positions / max(self.span - 1, 1) - 1.0
        wanted = [
            k / period
            for period in self.periods
            for k in range(1, HARMONICS + 1)
            if 2 * k <= period
        ] + [1 / period for period in self.sinusoids]
        frequencies = np.array(list({round(f, 12): f for f in wanted}.values()))
        angles = 2 * np.pi * np.outer(positions, frequencies)
        waves = np.cos(angles), np.sin(angles[:, frequencies < 0.5])
        slots = [self.profile.at(positions.astype(int))] if self.profile else []
        return np.hstack([np.polynomial.legendre.legvander(places, self.degree), *waves, *slots])


@dataclass(frozen=True)
class TrendSums:
    """Sums over time of `y = x - basis @ origin`.

    The origin is a first guess at the trend. Taking it off before squaring keeps a mean of 1e9
    from costing digits.
    """

    origin: Floats  # (degree + 1, node)
    basis_gram: Floats  # basis' basis
    projections: Floats  # basis' y
    squares: Floats  # (node,)
    # What gaps take from `basis_gram`: a matrix for each pattern of gaps, and each node's pattern.
    gaps: tuple[Floats, Ints] | None = None

    @classmethod
    def of(
        cls, deviations: Floats, basis: Floats, origin: Floats, unknown: Flags | None = None
    ) -> Self:
        """The deviations must be 0 where they are `unknown`."""
        squares, gaps = np.einsum("tn,tn->n", deviations, deviations), None
        if unknown is not None and unknown.any():
            packed = np.ascontiguousarray(np.packbits(unknown, axis=0).T)
            _, firsts, pattern, _ = np.unique_all(packed.view(f"V{packed.shape[1]}").ravel())
            lacking = (basis[unknown[:, node]] for node in firsts)
            gaps = np.array([rows.T @ rows for rows in lacking]), pattern
        return cls(origin, basis.T @ basis, basis.T @ deviations, squares, gaps)

    @property
    def steps(self) -> float:
        return float(self.basis_gram[0, 0])

    @property
    def own_steps(self) -> Floats:
        """Count each node's steps, as at least one."""
        grams, pattern = self._own_grams
        return grams[:, 0, 0].clip(1)[pattern]

    @property
    def _own_grams(self) -> tuple[Floats, Ints]:
        if self.gaps is None:
            return self.basis_gram[None], np.zeros(len(self.squares), int)
        return self.basis_gram - self.gaps[0], self.gaps[1]

    def of_first(self, count: int) -> Self:
        own, gaps = slice(count), self.gaps and (self.gaps[0], self.gaps[1][:count])
        origin, projections = self.origin[:, own], self.projections[:, own]
        return type(self)(origin, self.basis_gram, projections, self.squares[own], gaps)

    def about(self, origin: Floats) -> Self:
        """Return the same sums, taken about another origin."""
        move = origin - self.origin
        moved = self.basis_gram @ move if self.gaps is None else _by_node(*self._own_grams, move)
        projections = self.projections - moved
        squares = self.squares - (move * (self.projections + projections)).sum(axis=0)
        return replace(self, origin=origin, projections=projections, squares=squares)

    def __add__(self, other: Self) -> Self:
        if not self.steps:
            return other
        gaps, gram = None, self.basis_gram + other.basis_gram
        if self.gaps or other.gaps:
            # A node that starts late has no origin of its own before that.
            self = self.about(np.where(self.own_steps > 1, self.origin, other.origin))
            (first, these), (second, those) = self._own_grams, other._own_grams
            pairs, pattern = np.unique_inverse(these * len(second) + those)
            gaps = gram - first[pairs // len(second)] - second[pairs % len(second)], pattern
        other = other.about(self.origin)
        projections, squares = self.projections + other.projections, self.squares + other.squares
        return type(self)(self.origin, gram, projections, squares, gaps)

    def fitted(self) -> tuple[Floats, Floats]:
        """Return the least-squares trend, and the variance about it."""
        sums, move = self, np.linalg.lstsq(self.basis_gram, self.projections, rcond=None)[0]
        if self.gaps:
            # What a node's own steps leave open, such as a season never seen, stays at its mean.
            centre, (grams, pattern) = self.origin.copy(), self._own_grams
            is_whole = self.own_steps == self.steps
            centre[0] += ~is_whole * self.projections[0] / self.own_steps
            sums, inverses = self.about(centre), np.linalg.pinv(grams, LEAST_SEEN, hermitian=True)
            move = np.where(is_whole, move, _by_node(inverses, pattern, sums.projections))
        left_over = sums.squares - (move * sums.projections).sum(axis=0)
        return sums.origin + move, np.maximum(left_over, 0.0) / self.own_steps


def _by_node(matrices: Floats, pattern: Ints, vectors: Floats) -> Floats:
    """Multiply each node's column by the matrix of its pattern."""
    product = np.zeros(vectors.shape)
    for row in np.flatnonzero(vectors.any(axis=1)):
        product += matrices[:, :, row][pattern].T * vectors[row]
    return product
