"""Pick the regressors that are to join each row's working set."""

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.working_sets import WorkingSets

NONE = np.iinfo(np.int32).max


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
