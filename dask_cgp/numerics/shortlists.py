"""For each row, the few regressors with the highest scores, kept up as screening goes by."""

from typing import NamedTuple

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import inlined, kernel
from dask_cgp.numerics.members import Members

NO_INDEX = np.iinfo(np.int32).max
STRETCH = 32  # Time: so many scores are ruled out at once, in vector registers.


class Shortlists(NamedTuple):
    """A regressor's score is the size of its negative gradient over its penalty weight.

    That is the lambda1 below which it would enter. Each row's list is a heap, the lowest first.
    """

    columns: Ints  # (row, place), with `NO_INDEX` at the empty places
    scores: Floats
    counts: Ints
    limits: Ints
    bars: Floats  # the score to beat: a row's floor and, once its list is full, its lowest
    listed: Members
    allows: bool  # if so, only the `listed` regressors may enter; if not, all but those

    @classmethod
    def empty(cls, floors: Floats, limits: Ints, listed: Members, allows: bool) -> "Shortlists":
        shape = len(limits), limits.max()
        lists = np.full(shape, NO_INDEX, np.int64), np.zeros(shape), np.zeros(len(limits), np.int64)
        return cls(*lists, limits.astype(np.int64), floors.astype(float), listed, allows)

    def consider(self, rows: Ints, neg_grads: Floats, first: int, weights: Floats) -> None:
        """Take in these rows' negative gradients of the regressors from `first` on."""
        inverse_weights = 1.0 / weights[first : first + neg_grads.shape[1]]
        _consider(self, rows, np.ascontiguousarray(neg_grads), first, inverse_weights)

    def clear(self, rows: Ints, floors: Floats) -> None:
        self.columns[rows], self.scores[rows], self.counts[rows] = NO_INDEX, 0.0, 0
        self.bars[rows] = floors

    def members(self) -> Members:
        rows, places = np.nonzero(self.columns != NO_INDEX)
        return Members.at(rows, self.columns[rows, places], len(self.limits))


@kernel
def _consider(
    lists: Shortlists, rows: Ints, neg_grads: Floats, first: int, inverse_weights: Floats
) -> None:
    width = np.uint64(neg_grads.shape[1])
    for place, row in enumerate(rows):
        for start in range(np.uint64(0), width, np.uint64(STRETCH)):
            stop, bar, above = min(start + np.uint64(STRETCH), width), lists.bars[row], 0
            for j in range(start, stop):
                above += abs(neg_grads[place, j]) * inverse_weights[j] > bar
            for j in range(start, stop if above else start):
                score = abs(neg_grads[place, j]) * inverse_weights[j]
                if score > lists.bars[row]:
                    offer(lists, row, first + int(np.int64(j)), score)


@inlined
def offer(lists: Shortlists, row: int, column: int, score: float) -> None:
    """Put a regressor that beats a row's bar on its list, if it may enter."""
    low, high = lists.listed.indptr[row], lists.listed.indptr[row + 1]
    is_listed = False
    while low < high and not is_listed:
        middle = (low + high) // 2
        is_listed = lists.listed.indices[middle] == column
        low, high = (middle + 1, high) if lists.listed.indices[middle] < column else (low, middle)
    if is_listed == lists.allows:
        scores, columns, count = lists.scores, lists.columns, lists.counts[row]
        place = count if count < lists.limits[row] else 0
        if place == count:  # There is room. It starts at the end, and rises past higher scores.
            lists.counts[row] = count + 1
            while place > 0 and scores[row, (place - 1) // 2] > score:
                parent = (place - 1) // 2
                scores[row, place], columns[row, place] = scores[row, parent], columns[row, parent]
                place = parent
        else:  # It takes the place of the lowest, and sinks past lower scores.
            while 2 * place + 1 < count:
                child = 2 * place + 1
                child += child + 1 < count and scores[row, child + 1] < scores[row, child]
                if score <= scores[row, child]:
                    break
                scores[row, place], columns[row, place] = scores[row, child], columns[row, child]
                place = child
        scores[row, place], columns[row, place] = score, column
        if lists.counts[row] == lists.limits[row]:
            lists.bars[row] = scores[row, 0]
