"""Rows that each have their own steps, from moments that all share.

A row's moments are those of all the steps, less those of its own gaps. Only the steps at which
some node has a gap are needed as values.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import ROUNDING, Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import Design, next_square
from dask_cgp.numerics.moments.wide_design import WideDesign


def over_own_steps(means: Floats, gap_sums: Floats, steps: int, row_steps: Ints) -> Floats:
    """Turn (row, ...) means over all steps into means over each row's own; 0 if it has none."""
    shares = np.where(row_steps > 0, 1 / np.maximum(row_steps, 1), 0.0)
    return (steps * means - gap_sums) * shares.reshape(-1, *[1] * (means.ndim - 1))


@dataclass(frozen=True)
class GappedDesign(Design):
    whole: Design  # on all steps, with the gaps filled
    gaps: WideDesign  # the same regression, in which each row has only the steps of its gaps
    steps: int
    row_steps: Ints

    def __sizeof__(self) -> int:
        return self.whole.__sizeof__() + self.gaps.__sizeof__()

    def rms(self) -> Floats:
        assert self.gaps.least_rms is not None
        return np.maximum(self.whole.rms(), np.tile(self.gaps.least_rms, len(self.gaps.starts)))

    def row_moments(self, targets: Ints, members: Members) -> Floats:
        moments, own = self.whole.row_moments(targets, members), self.row_steps[targets]
        if (rows := np.flatnonzero(own < self.steps)).size:
            in_gaps = self.gaps.row_moments(targets[rows], members.of_rows(rows))
            _take_off_gaps(moments, in_gaps, members.indptr, self.steps, own)
        return moments

    def negative_gradients(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        own, tiles = self.row_steps[targets], self.whole.negative_gradients
        if not (rows := np.flatnonzero(own < self.steps)).size:
            yield from tiles(targets, coefs, slack)
            return
        slack, own = slack * np.maximum(own, 1) / self.steps / 2, own[rows]
        in_gaps = list(self.gaps.negative_gradients(targets[rows], coefs[rows], slack[rows]))
        for first, tile in tiles(targets, coefs, slack):
            means = np.zeros((len(rows), tile.shape[1]))
            for start, part in in_gaps:
                if first <= start < first + tile.shape[1]:
                    means[:, start - first :][:, : part.shape[1]] = part
            gap_sums = (self.steps - own)[:, None] * means
            tile[rows] = over_own_steps(tile[rows], gap_sums, self.steps, own)
            yield first, tile


@kernel
def _take_off_gaps(
    moments: Floats, in_gaps: Floats, indptr: Ints, steps: int, row_steps: Ints
) -> None:
    """Do `over_own_steps` in place. Only the rows that have gaps have moments `in_gaps`."""
    for row, count in enumerate(row_steps):
        whole, moments = next_square(moments, indptr, row)
        if count == steps:
            continue
        gaps, in_gaps = next_square(in_gaps, indptr, row)
        # Of a source that is never seen with the target, only rounding is left.
        is_seen = np.empty(len(whole), np.bool_)
        for a in range(len(whole)):
            power = steps * whole[a, a] - (steps - count) * gaps[a, a]
            is_seen[a] = count > 0 and power > ROUNDING * steps * whole[a, a]
        for a in range(len(whole)):
            for b in range(len(whole)):
                own = (steps * whole[a, b] - (steps - count) * gaps[a, b]) / max(count, 1)
                whole[a, b] = own if is_seen[a] and is_seen[b] else 0.0
