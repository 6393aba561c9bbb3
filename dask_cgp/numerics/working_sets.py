"""The few regressors each row is solved on, and how new ones are let in."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.penalty import Penalty

NONE = np.iinfo(np.int32).max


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

    def renew(self, rows: Ints, floors: Floats, newcomers: "Newcomers") -> None:
        """Let the newcomers in, and drop idle members that score below their row's floor."""
        arrivals, count = newcomers.arrivals()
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


class Newcomers:
    """For some rows, the regressors outside the working set that pull hardest.

    A regressor's score is its absolute slope over its penalty weight: the penalty level below
    which it would enter.
    """

    def __init__(self, sets: WorkingSets, rows: Ints, floors: Floats, limits: Ints) -> None:
        self._sets, self._rows, self._floors, self._limits = sets, rows, floors, limits
        limit = limits.max()
        self._index = np.full((len(rows), limit), NONE, np.int32)
        self._score = np.zeros((len(rows), limit))
        self.count = np.zeros(len(rows), np.int64)

    def consider(self, slopes: Floats, first: int) -> None:
        """Take in, and overwrite, the slopes of the regressors from `first` on."""
        sets = self._sets
        _hide_members(slopes, first, sets.index, sets.size, self._rows)
        inverse_weights = 1.0 / sets.weights[first : first + slopes.shape[1]]
        _keep_best(
            slopes,
            first,
            inverse_weights,
            self._floors,
            self._limits,
            self._index,
            self._score,
            self.count,
        )

    def best_score(self) -> Floats:
        return self._score.max(axis=1)

    def bar(self) -> Floats:
        """Return the score that a regressor had to beat."""
        return np.where(self.count == self._limits, self._score[:, 0], self._floors)

    def arrivals(self) -> tuple[Ints, Ints]:
        """Return each row's sorted newcomers, with every lag of a group, and how many they are."""
        group, index = self._sets.group, self._index
        if group > 1:
            starts = np.arange(group)[:, None] * (len(self._sets.weights) // group)
            index = (
                (index[:, None] + starts).reshape(len(index), -1).clip(max=NONE).astype(np.int32)
            )
        return np.sort(index, axis=1), group * self.count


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
def _hide_members(slopes: Floats, first: int, index: Ints, size: Ints, rows: Ints) -> None:
    for place, row in enumerate(rows):
        for slot in range(size[row]):
            if 0 <= index[row, slot] - first < slopes.shape[1]:
                slopes[place, index[row, slot] - first] = 0.0


@kernel
def _keep_best(
    slopes: Floats,
    first: int,
    inverse_weights: Floats,
    floors: Floats,
    limits: Ints,
    index: Ints,
    score: Floats,
    count: Ints,
) -> None:
    """Keep each row's highest scores above its floor. A full row is a min-heap."""
    places = np.empty(slopes.shape[1], np.int64)
    for row, limit in enumerate(limits):
        heap, names, tile = score[row, :limit], index[row], slopes[row]
        bar = heap[0] if count[row] == limit else floors[row]
        for j in _places_above(tile, inverse_weights, bar, places):
            value = abs(tile[j]) * inverse_weights[j]
            if value <= bar:
                continue
            if count[row] < limit:
                heap[count[row]], names[count[row]] = value, first + j
                count[row] += 1
                if count[row] < limit:
                    continue
                for parent in range(limit // 2, -1, -1):
                    _sift_down(heap, names, parent)
            else:
                heap[0], names[0] = value, first + j
                _sift_down(heap, names, np.int64(0))
            bar = heap[0]


@kernel
def _places_above(slopes: Floats, inverse_weights: Floats, bar: float, places: Ints) -> Ints:
    """Nearly all scores are far too low, and a stretch of them is ruled out in vector registers."""
    found = 0
    for start in range(0, slopes.size, 32):
        stretch, factors = slopes[start : start + 32], inverse_weights[start : start + 32]
        above = 0
        for j in range(stretch.size):
            above += abs(stretch[j]) * factors[j] > bar
        if above:
            for j in range(stretch.size):
                places[found] = start + j
                found += abs(stretch[j]) * factors[j] > bar
    return places[:found]


@kernel
def _sift_down(heap: Floats, names: Ints, parent: int | np.int64) -> None:
    while 2 * parent + 1 < heap.size:
        child = 2 * parent + 1
        if child + 1 < heap.size and heap[child + 1] < heap[child]:
            child += 1
        if heap[parent] <= heap[child]:
            return
        heap[parent], heap[child] = heap[child], heap[parent]
        names[parent], names[child] = names[child], names[parent]
        parent = child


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
