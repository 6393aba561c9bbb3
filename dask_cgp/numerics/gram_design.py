"""A design known by its second moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, HoldsArrays, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.set_solver import solve_set, solve_sets, take_block
from dask_cgp.numerics.sparse import REUSE_TO_PACK, add_product, rounding_error
from dask_cgp.numerics.working_sets import WorkingSets


@dataclass(frozen=True)
class GramDesign(HoldsArrays):
    """Row n leaves the mean square `power[n] - 2 cross[n] w + w' gram w`."""

    gram: Floats  # (regressor, regressor)
    cross: Floats  # (target, regressor)
    power: Floats  # (target,)

    @classmethod
    def around(cls, coefs: csr_array, gram: Floats, slopes: Floats, mean_square: Floats) -> Self:
        """Return the design that has these slopes and mean squares at `coefs`."""
        cross = add_product(slopes.copy(), coefs, gram)
        return cls(gram, cross, mean_square + coefs.multiply(cross + slopes).sum(axis=1))

    def spreads(self) -> Floats:
        return np.sqrt(self.gram.diagonal())

    def narrowed(self, needed: Ints) -> None:
        return None

    def moments(self, target: int, members: Ints) -> Floats:
        moments = np.empty((len(members) + 1,) * 2)
        moments[:-1, :-1] = self.gram[members[:, None], members]
        moments[-1] = moments[:, -1] = np.append(self.cross[target, members], self.power[target])
        return moments

    def slopes(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        spreads = self.spreads()
        sizes = (np.sqrt(np.abs(self.power[targets])) + abs(coefs) @ spreads) * spreads.max()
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
        if sets.group == 1:
            state = sets.index, sets.coef, sets.weight, sets.slope, sets.size, sets.ridge
            violation, explained = solve_sets(
                self.gram, self.cross, targets, state, rows, levels, tolerances
            )
        else:
            violation, explained = np.empty((2, len(rows)))
            for place, row in enumerate(rows):
                members = sets.index[row, : sets.size[row]]
                block, linear = np.empty((len(members),) * 2), self.cross[targets[place], members]
                take_block(self.gram, members, block)
                violation[place], explained[place] = solve_set(
                    block, linear, sets, row, levels[place], tolerances[place]
                )
        return violation, np.maximum(self.power[targets] - explained, 0.0)

    def mean_squares(self, targets: Ints, coefs: csr_array) -> Floats:
        explained = _explained(
            self.gram, self.cross, targets, coefs.indptr, coefs.indices, coefs.data
        )
        return np.maximum(self.power[targets] - explained, 0.0)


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
