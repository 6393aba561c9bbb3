"""Stretches of steps, as an (n, 2) array of sorted, disjoint `[start, stop)` pairs."""

import numpy as np

from dask_cgp.numerics.arrays import Flags, Ints


def end_to_end(lengths: Ints) -> Ints:
    """Lay stretches of these lengths one after another."""
    stops = np.cumsum(lengths, dtype=np.int64)
    return np.column_stack([stops - lengths, stops])


def total_length(spans: Ints) -> int:
    return int((spans[:, 1] - spans[:, 0]).sum())


def step_at(spans: Ints, ranks: Ints) -> Ints:
    """Return the steps that have these numbers of steps before them.

    >>> step_at(np.array([[2, 4], [7, 9]]), np.array([1, 2]))
    array([3, 7])
    """
    totals = np.cumsum(spans[:, 1] - spans[:, 0])
    span = np.searchsorted(totals, ranks, side="right")
    return spans[span, 1] - (totals[span] - ranks)


def clip(spans: Ints, start: int, stop: int) -> Ints:
    """Keep what lies in `[start, stop)`."""
    clipped = np.clip(spans, start, stop)
    return clipped[clipped[:, 1] > clipped[:, 0]]


def predictable(spans: Ints, lags: int) -> Ints:
    """Keep the steps that have `lags` steps before them in their own stretch.

    >>> predictable(np.array([[0, 5], [5, 7]]), lags=2)
    array([[2, 5]])
    """
    shortened = spans + np.array([lags, 0])
    return shortened[shortened[:, 1] > shortened[:, 0]]


def coverage(spans: Ints, steps: int) -> Ints:
    """Count the spans, which here may overlap, that each step lies in."""
    change = np.bincount(spans[:, 0], minlength=steps + 1)
    change -= np.bincount(spans[:, 1], minlength=steps + 1)
    return np.cumsum(change[:steps])


def covered(spans: Ints, steps: int) -> Flags:
    return coverage(spans, steps) > 0


def within(spans: Ints, keep: Flags) -> Ints:
    """Cut the spans down to the flagged steps. Spans that touch stay apart.

    >>> within(np.array([[0, 3], [3, 6]]), np.array([1, 0, 1, 1, 1, 0], bool)).tolist()
    [[0, 1], [2, 3], [3, 5]]
    """
    keep = keep & covered(spans, len(keep))
    joined = np.concatenate([[False], keep[1:] & keep[:-1], [False]])
    joined[spans.ravel()] = False
    starts, lasts = np.flatnonzero(keep & ~joined[:-1]), np.flatnonzero(keep & ~joined[1:])
    return np.column_stack([starts, lasts + 1])


def coarsened(spans: Ints, most: int) -> Ints:
    """Join the closest neighbours until at most so many spans are left.

    >>> coarsened(np.array([[0, 1], [2, 3], [9, 10]]), 2).tolist()
    [[0, 3], [9, 10]]
    """
    apart = np.sort(np.argsort(spans[:-1, 1] - spans[1:, 0], kind="stable")[: most - 1])
    return np.column_stack([spans[np.append(0, apart + 1), 0], spans[np.append(apart, -1), 1]])


def as_slice(places: Ints) -> slice | Ints:
    """Return sorted places as a slice, if they are consecutive."""
    unbroken = len(places) and places[-1] - places[0] == len(places) - 1
    return slice(places[0], places[-1] + 1) if unbroken else places


def enclosing(spans: Ints, steps: Ints) -> Ints:
    """Return the span that each step lies in."""
    return spans[np.searchsorted(spans[:, 0], steps, side="right") - 1]
