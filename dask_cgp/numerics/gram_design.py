"""A design known by its second moments."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.lasso import solve_lasso
from dask_cgp.numerics.sparse import add_product
from dask_cgp.numerics.working_sets import WorkingSets


@dataclass(frozen=True)
class GramDesign(HoldsArrays):
    """Row n leaves the mean square `power[n] - 2 cross[n] w + w' gram w`."""

    gram: Floats  # (regressor, regressor)
    cross: Floats  # (target, regressor)
    power: Floats  # (target,)

    margin = 0.9

    def slopes(self, targets: Ints, coefs: csr_array) -> Iterator[tuple[int, Floats]]:
        yield 0, add_product(self.cross[targets], -coefs, self.gram)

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
    for place, row in enumerate(rows):
        size = sizes[row]
        members, coef, slope = index[row, :size], coefs[row, :size], slopes[row, :size]
        block, linear, penalty = np.empty((size, size)), np.empty(size), np.empty(size)
        for a in range(size):
            linear[a] = cross[targets[place], members[a]]
            penalty[a] = levels[place] * weights[row, a]
            source = gram[members[a]]
            for b in range(a + 1):
                block[a, b] = source[np.uint32(members[b])]
        for a in range(size):
            for b in range(a + 1, size):
                block[a, b] = block[b, a]
        violation[place] = solve_lasso(block, linear, penalty, coef, slope, tolerances[place])
        for a in range(size):
            explained[place] += coef[a] * (linear[a] + slope[a])
    return violation, explained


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
