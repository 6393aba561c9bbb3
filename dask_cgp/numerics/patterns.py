"""How a column of numbers moves where it is no measured series: it counts, cycles or stands."""

from dataclasses import dataclass

import numpy as np

from dask_cgp.numerics.arrays import Flags, Floats, Ints

# A column of labels has blocks of at least SHORT_BLOCK rows if it counts or no value comes back,
# and else of LONG_BLOCK. A series of rare events has as many single rows as long blocks.
SHORT_BLOCK, LONG_BLOCK = 3, 10
# A coin's tosses repeat themselves over so many rows once in a million tries.
FEWEST_REPEATED = 20
# A counter that skips goes up by one in over the first share of its moves, and back in under the
# second. Both are set by judgement, clear of the half at which a random walk of whole steps lies.
COUNTING_SHARE, BACK_SHARE = 0.6, 0.3


@dataclass(frozen=True)
class Progression:
    """How a column's numbers move, leaving aside the rows in which they stand still."""

    onward: float  # the share of moves that go the usual way
    even: bool  # nearly all of those are of one size
    restarts: bool  # all the others lead back to one value
    pauses: bool

    @property
    def ordered(self) -> bool:
        return self.onward > 0.9 or self.even or self.restarts

    @property
    def counts(self) -> bool:
        return self.even and not self.pauses


def progression(numbers: Floats) -> Progression:
    numbers = numbers[np.isfinite(numbers)]
    moves = (steps := np.diff(numbers))[steps != 0]
    if not len(moves):
        return Progression(0.0, False, False, True)
    onward = (moves > 0) == (2 * (moves > 0).sum() >= len(moves))
    steady = onward.mean() > 0.6 and onward.sum() > 3
    restarts = steady and len(np.unique(numbers[1:][steps != 0][~onward])) == 1
    even = steady and are_alike(moves[onward], 0.9) and (onward.mean() > 0.8 or restarts)
    pauses = len(moves) < 0.98 * len(steps)
    return Progression(onward.mean(), bool(even), bool(restarts and (~onward).sum() > 1), pauses)


def are_alike(steps: Floats, share: float) -> bool:
    usual = float(np.median(steps)) if len(steps) else np.nan
    return bool(np.sum(np.abs(steps - usual) < 0.01 * abs(usual)) > share * len(steps))


def suspects(values: Floats, whole_ones: bool) -> list[int]:
    """Return the columns of some first rows that are worth a closer look for time or a counter."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(values[:12], axis=0)
        usual = np.median(steps, axis=0) if len(steps) else np.zeros(values.shape[1])
        even = (np.abs(steps - usual) < 0.01 * np.abs(usual)).sum(axis=0) > 0.7 * len(steps)
    places = np.arange(values.shape[1])
    edges = np.union1d(places[:10], places[-3:])
    whole = edges[(np.nan_to_num(values[:100, edges], posinf=0, neginf=0) % 1 == 0).all(axis=0)]
    return np.union1d(places[even][:20], whole if whole_ones else whole[:0]).tolist()


def standing(values: Floats) -> Ints:
    """Return the columns that are constant over long blocks of rows, but not over all.

    >>> standing(np.column_stack([np.arange(30) // 10, np.arange(30) == 9, np.ones(30)]))
    array([0])
    """
    with np.errstate(invalid="ignore", over="ignore"):
        moves = np.abs(np.diff(values, axis=0)) > 0
    # Only a sieve, which spares a loop over the columns of series.
    count, soon = moves.sum(axis=0), (moves[1:] & moves[:-1]).sum(axis=0)
    places = np.flatnonzero((count > 0) & (2 * soon <= count) & (2 * count < len(values)))
    return places[[_stands(_present(values[:, place])) for place in places]]


def cycling(values: Floats) -> Ints:
    """Return the columns that go through the same values at least twice, or count with skips.

    >>> cycling(np.column_stack([np.arange(50) // 5, np.sin(np.arange(50) % 7)]))
    array([1])
    """
    places = np.flatnonzero((values[1:] == values[:1]).any(axis=0))
    return places[[_cycles(_present(values[:, place])) for place in places]]


def block_starts(values: Floats) -> Flags:
    """Flag the rows that differ from the one before, and the first."""
    changes = np.diff(values, axis=0, prepend=np.nan) != 0
    return np.asarray(changes.any(axis=tuple(range(1, values.ndim))))


def _present(column: Floats) -> Floats:
    return column[np.isfinite(column)]


def _stands(column: Floats) -> bool:
    starts = np.flatnonzero(block_starts(column))
    labels, lengths = column[starts], np.diff(starts, append=len(column))
    if len(np.unique(labels)) == len(labels):
        return bool(len(labels) > 1 and np.median(lengths) >= SHORT_BLOCK)
    counts = len(labels) > LONG_BLOCK and np.mean(np.diff(labels) == 1) > COUNTING_SHARE
    least = SHORT_BLOCK if counts else LONG_BLOCK
    return bool(np.quantile(lengths, 0.25, method="lower") >= least)


def _cycles(column: Floats) -> bool:
    raw, half = column.tobytes(), max(len(column) // 2, FEWEST_REPEATED)
    period = raw.find(raw[: half * column.itemsize], column.itemsize) // column.itemsize
    return (period > 1 and np.array_equal(column[period:], column[:-period])) or _saws(column)


def _saws(column: Floats) -> bool:
    """Say whether a column mostly counts on by one, though it skips, and at times starts again."""
    steps = np.diff(column)
    if len(steps) < FEWEST_REPEATED or abs(usual := np.median(steps)) != 1:
        return False
    back = -usual * steps[usual * steps <= 0]
    return bool(1 < len(back) < BACK_SHARE * len(steps) and np.median(back) > 1)
