"""The few regressors each row is solved on."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.penalty import Penalty


class WorkingSets:
    """For each row of a block, sorted regressor indices and their state, padded to one width.

    `weight` multiplies the row's penalty level. `slope` is the negative gradient at `coef`.
    """

    def __init__(self, start: csr_array, penalty: Penalty) -> None:
        self.weights, self.ridge, self.group = penalty.weights, penalty.ridge, penalty.group
        members = abs(start) if penalty.discounts is None else abs(start) + penalty.discounts
        if self.group > 1:
            sources = sparse.eye_array(len(self.weights) // self.group)
            members = csr_array(members @ sparse.kron(np.ones((self.group,) * 2), sources))
        members.sort_indices()
        self.size = np.diff(members.indptr).astype(np.int64)
        shape = (len(self.size), self.size.max(initial=0))
        self.index = np.zeros(shape, np.int32)
        self.coef, self.weight, self.slope = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        if members.nnz:
            rows, columns = members.tocoo().coords
            slots = rows, np.arange(members.nnz) - members.indptr[rows]
            self.index[slots] = columns
            self.coef[slots] = start[rows, columns]
            self.weight[slots] = replace(penalty, levels=np.ones((1, shape[0]))).prices(members)

    def coefficients(self, rows: Ints) -> csr_array:
        """Return the non-zero coefficients of these rows."""
        indptr, indices, data = _compress(self.index, self.coef, self.size, rows)
        return csr_array((data, indices, indptr), shape=(len(rows), len(self.weights)))

    def penalties(self, rows: Ints) -> Floats:
        """Return each row's ungrouped penalty at level 1."""
        inside = np.arange(self.coef.shape[1]) < self.size[rows, None]
        sizes = np.abs(self.coef[rows]) * inside
        return np.einsum("rk,rk->r", self.weight[rows], sizes * (1 + self.ridge / 2 * sizes))

    def required(self, rows: Ints) -> Ints:
        """Count the members that cannot be dropped: those in use, and those with a discount."""
        inside = np.arange(self.coef.shape[1]) < self.size[rows, None]
        discounted = self.weight[rows] < self.weights[self.index[rows]]
        return np.count_nonzero(inside & (discounted | (self.coef[rows] != 0)), axis=1)

    def renew(self, rows: Ints, floors: Floats, arrivals: Ints, count: Ints) -> None:
        """Let each row's sorted arrivals in, and drop idle members that score below its floor."""
        growth = (self.size[rows] + count).max() - self.index.shape[1]
        if growth > 0:
            self.index, self.coef, self.weight, self.slope = (
                np.pad(part, ((0, 0), (0, growth + 16)))
                for part in (self.index, self.coef, self.weight, self.slope)
            )
        _drop_idle(
            self.index, self.coef, self.weight, self.slope, self.size, rows, floors, self.weights
        )
        _merge(
            self.index,
            self.coef,
            self.weight,
            self.size,
            rows,
            arrivals,
            count,
            self.weights,
        )


@kernel
def _compress(index: Ints, coef: Floats, size: Ints, rows: Ints) -> tuple[Ints, Ints, Floats]:
    room = 0
    for row in rows:
        room += size[row]
    indptr = np.zeros(len(rows) + 1, np.int32)
    indices, data = np.empty(room, np.int32), np.empty(room)
    count = 0
    for place, row in enumerate(rows):
        for slot in range(size[row]):
            if coef[row, slot] != 0.0:
                indices[count], data[count] = index[row, slot], coef[row, slot]
                count += 1
        indptr[place + 1] = count
    return indptr, indices[:count].copy(), data[:count].copy()


@kernel
def _drop_idle(
    index: Ints,
    coef: Floats,
    weight: Floats,
    slope: Floats,
    size: Ints,
    rows: Ints,
    floors: Floats,
    weights: Floats,
) -> None:
    for place, row in enumerate(rows):
        kept = 0
        for slot in range(size[row]):
            # Screening knows only the ordinary weights, so a discounted member must stay.
            discounted = weight[row, slot] < weights[index[row, slot]]
            close = abs(slope[row, slot]) >= floors[place] * weight[row, slot]
            if coef[row, slot] != 0.0 or discounted or close:
                index[row, kept], coef[row, kept] = index[row, slot], coef[row, slot]
                weight[row, kept] = weight[row, slot]
                kept += 1
        size[row] = kept


@kernel
def _merge(
    index: Ints,
    coef: Floats,
    weight: Floats,
    size: Ints,
    rows: Ints,
    arrivals: Ints,
    count: Ints,
    weights: Floats,
) -> None:
    """Merge sorted arrivals into the sorted sets, from the back so that nothing is overwritten."""
    for place, row in enumerate(rows):
        old, new = size[row] - 1, count[place] - 1
        size[row] += count[place]
        while new >= 0:
            slot = old + new + 1
            if old >= 0 and index[row, old] > arrivals[place, new]:
                index[row, slot], coef[row, slot] = index[row, old], coef[row, old]
                weight[row, slot] = weight[row, old]
                old -= 1
            else:
                index[row, slot], coef[row, slot] = arrivals[place, new], 0.0
                weight[row, slot] = weights[arrivals[place, new]]
                new -= 1
