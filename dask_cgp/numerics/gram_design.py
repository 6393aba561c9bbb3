"""A design known by its second moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.lasso import solve_lasso
from dask_cgp.numerics.sparse import REUSE_TO_PACK, add_product, rounding_error
from dask_cgp.numerics.working_sets import WorkingSets


@dataclass(frozen=True)
class GramDesign(HoldsArrays):
    """Row n leaves the mean square `power[n] - 2 cross[n] w + w' gram w`."""

    gram: Floats  # (regressor, regressor)
    cross: Floats  # (target, regressor)
    power: Floats  # (target,)

    margin = 0.9

    @classmethod
    def around(cls, coefs: csr_array, gram: Floats, slopes: Floats, mean_square: Floats) -> Self:
        """Return the design that has these slopes and mean squares at `coefs`."""
        cross = add_product(slopes.copy(), coefs, gram)
        return cls(gram, cross, mean_square + coefs.multiply(cross + slopes).sum(axis=1))

    def spreads(self) -> Floats:
        return np.sqrt(self.gram.diagonal())

    def moments(self, target: int, members: Ints) -> Floats:
        moments = np.empty((len(members) + 1,) * 2)
        moments[:-1, :-1] = self.gram[members[:, None], members]
        moments[-1] = moments[:, -1] = np.append(self.cross[target, members], self.power[target])
        return moments

    def slopes(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        spreads = self.spreads()
        sizes = (np.sqrt(self.power[targets]) + abs(coefs) @ spreads) * spreads.max()
        single = (
            coefs.nnz >= REUSE_TO_PACK * len(self.gram)
            and (rounding_error(np.diff(coefs.indptr)) * sizes <= slack).all()
            and 1e-20 < slack.min() <= slack.max() < 1e20
        )
        cross = self.cross[targets].astype(np.float32 if single else float, copy=False)
        yield 0, add_product(cross, -coefs, self.gram)

    def solve(
        self, targets: Ints, sets: WorkingSets, rows: Ints, levels: Floats, tolerances: Floats
    ) -> tuple[Floats, Floats]:
        state = sets.index, sets.coef, sets.weight, sets.slope, sets.size
        violation, explained = _solve_sets(
            self.gram, self.cross, targets, state, rows, levels, tolerances
        )
        return violation, np.maximum(self.power[targets] - explained, 0.0)

    def mean_squares(self, targets: Ints, coefs: csr_array) -> Floats:
        explained = _explained(
            self.gram, self.cross, targets, coefs.indptr, coefs.indices, coefs.data
        )
        return np.maximum(self.power[targets] - explained, 0.0)


@kernel
def _solve_sets(
    gram: Floats,
    cross: Floats,
    targets: Ints,
    state: tuple[Ints, Floats, Floats, Floats, Ints],
    rows: Ints,
    levels: Floats,
    tolerances: Floats,
) -> tuple[Floats, Floats]:
    index, coefs, weights, slopes, sizes = state
    violation, explained = np.zeros(len(rows)), np.zeros(len(rows))
    room = np.empty(index.shape[1] ** 2)
    for place, row in enumerate(rows):
        size = sizes[row]
        members, coef, slope = index[row, :size], coefs[row, :size], slopes[row, :size]
        block = room[: size * size].reshape(size, size)
        _take_block(gram, members, block)
        linear, penalty = np.empty(size), np.empty(size)
        for a in range(size):
            linear[a] = cross[targets[place], members[a]]
            penalty[a] = levels[place] * weights[row, a]
        violation[place] = solve_lasso(block, linear, penalty, coef, slope, tolerances[place])
        for a in range(size):
            explained[place] += coef[a] * (linear[a] + slope[a])
    return violation, explained


@kernel
def _take_block(gram: Floats, members: Ints, block: Floats) -> None:
    """Copy the members' block. Reads miss the cache, so take half, from four rows at once."""
    size = len(members)
    for top in range(0, size, 4):
        a, b, c, d = top, min(top + 1, size - 1), min(top + 2, size - 1), min(top + 3, size - 1)
        p, q, r, s = gram[members[a]], gram[members[b]], gram[members[c]], gram[members[d]]
        for k in range(d + 1):
            j = np.uint32(members[k])
            block[a, k], block[b, k], block[c, k], block[d, k] = p[j], q[j], r[j], s[j]
        for k in range(top):
            block[k, a], block[k, b] = block[a, k], block[b, k]
            block[k, c], block[k, d] = block[c, k], block[d, k]


@kernel
def _explained(
    gram: Floats, cross: Floats, targets: Ints, indptr: Ints, indices: Ints, data: Floats
) -> Floats:
    explained = np.zeros(len(targets))
    for row, target in enumerate(targets):
        for a in range(indptr[row], indptr[row + 1]):
            source = gram[indices[a]]
            overlap = 0.5 * data[a] * source[indices[a]]
            for b in range(indptr[row], a):
                overlap += data[b] * source[indices[b]]
            explained[row] += 2.0 * data[a] * (cross[target, indices[a]] - overlap)
    return explained
