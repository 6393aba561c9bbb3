"""Rows that each have their own steps, from moments that all share.

A row's moments are those of all the steps, less those of its own gaps. Only the steps at which
some node has a gap are needed as values.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import ROUNDING, Floats, Ints
from dask_cgp.numerics.moments.time_blocks import WideDesign
from dask_cgp.numerics.solvers.working_set import Design, WorkingSets, solve_by_moments


def over_own_steps(means: Floats, gap_sums: Floats, steps: int, row_steps: Ints) -> Floats:
    """Turn (row, ...) means over all steps into means over each row's own; 0 if it has none."""
    shares = np.where(row_steps > 0, 1 / np.maximum(row_steps, 1), 0.0)
    return (steps * means - gap_sums) * shares.reshape(-1, *[1] * (means.ndim - 1))


@dataclass(frozen=True)
class GappedDesign:
    whole: Design  # on all steps, with the gaps filled
    gaps: WideDesign  # the same regression, in which each row has only the steps of its gaps
    steps: int
    row_steps: Ints

    def __sizeof__(self) -> int:
        return self.whole.__sizeof__() + self.gaps.__sizeof__()

    def rms(self) -> Floats:
        assert self.gaps.least_rms is not None
        return np.maximum(self.whole.rms(), np.tile(self.gaps.least_rms, len(self.gaps.starts)))

    def narrowed(self, needed: Ints) -> None:
        return None

    def moments(self, target: int, members: Ints) -> Floats:
        whole, own = self.whole.moments(target, members), self.row_steps[target : target + 1]
        if own[0] == self.steps:
            return whole
        gap_sums = (self.steps - own) * self.gaps.moments(target, members)
        moments = over_own_steps(whole[None], gap_sums, self.steps, own)[0]
        # Of a source that is never seen with the target, only rounding is left.
        seen = moments.diagonal() * own > ROUNDING * self.steps * whole.diagonal()
        return moments * seen * seen[:, None]

    def negative_gradients(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        own = self.row_steps[targets]
        slack = slack * np.maximum(own, 1) / self.steps / 2
        in_gaps = list(self.gaps.negative_gradients(targets, coefs, slack))
        for first, tile in self.whole.negative_gradients(targets, coefs, slack):
            means = np.zeros(tile.shape)
            for start, part in in_gaps:
                if first <= start < first + tile.shape[1]:
                    means[:, start - first :][:, : part.shape[1]] = part
            yield first, over_own_steps(tile, (self.steps - own)[:, None] * means, self.steps, own)

    def solve(
        self, targets: Ints, sets: WorkingSets, rows: Ints, lambdas: Floats, tolerances: Floats
    ) -> tuple[Floats, Floats]:
        return solve_by_moments(self, targets, sets, rows, lambdas, tolerances)

    def mean_squares(self, targets: Ints, coefs: csr_array) -> Floats:
        own, whole = self.row_steps[targets], self.whole.mean_squares(targets, coefs)
        gap_sums = (self.steps - own) * self.gaps.mean_squares(targets, coefs)
        return over_own_steps(whole, gap_sums, self.steps, own).clip(0)
