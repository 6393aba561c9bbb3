"""Find and fill missing values in a (step, node) block."""

from dataclasses import dataclass

import numpy as np

from dask_cgp.numerics.arrays import Flags, Floats, Ints

# Memory: a forecast into a gap is the mean from here on, so no block needs to look further back.
FADE_STEPS = 64


@dataclass(frozen=True)
class OwnGaps:
    """How to treat gaps that cost only their own node. The arrays cover every column."""

    columns: Flags  # those that have such gaps
    trend: Floats  # (basis, column)
    variance: Floats  # about that, on the steps that are seen
    carry: Floats  # the share of a step that is forecast for the next
    needed: Ints  # how many of its last values a step must have to count
    zones: Ints  # the steps that the gaps bear on

    def fill(self, values: Floats, basis: Floats, runs: Ints) -> Flags:
        """Put forecasts in the gaps of a block, in place. Flag the steps that do not count."""
        columns = np.flatnonzero(self.columns & np.isnan(values).any(axis=0))
        missing, trend = np.isnan(values[:, columns]), basis @ self.trend[:, columns]
        forecasts = trend + faded(values[:, columns] - trend, self.carry[columns], runs)
        values[:, columns] = np.where(missing, forecasts, values[:, columns])
        skipped = np.zeros(values.shape, bool)
        skipped[:, columns] = steps_since(missing, runs) <= self.needed[columns]
        return skipped


def faded(deviations: Floats, carry: Floats, runs: Ints) -> Floats:
    """Return the deviations, with each gap holding the last one seen as it fades to 0."""
    missing, filled = np.isnan(deviations), deviations.copy()
    step, node = np.nonzero(missing)
    age = steps_since(~missing, runs)[step, node]
    last = deviations[(step - age).clip(0), node] * carry[node] ** age.clip(max=FADE_STEPS)
    filled[step, node] = np.where(age <= FADE_STEPS, last, 0.0)
    return filled


def steps_since(flags: Flags, runs: Ints) -> Ints:
    """Return how long ago each column was last flagged in its run; very long, if it never was."""
    last, steps = _last_observed(~flags), np.arange(len(flags), dtype=np.int32)[:, None]
    return np.where(last >= runs[:, :1].clip(0), steps - last, np.iinfo(np.int32).max)


def interpolate_short_gaps(values: Floats, runs: Ints, max_gap: int) -> None:
    """Fill gaps of up to `max_gap` steps in place, along a straight line.

    `runs` gives each step's run as `[start, stop)`, and no value crosses from one to another.
    A short gap at the end of a run takes the nearest value, unless no node at all was observed
    at that step: that is padding, not a gap.
    """
    missing = np.isnan(values)
    step, node = np.nonzero(missing)
    before = _last_observed(missing)[step, node]
    after = len(values) - 1 - _last_observed(missing[::-1])[::-1][step, node]
    start, stop = np.clip(runs, 0, len(values))[step].T
    has_before, has_after = before >= start, after < stop
    length = np.minimum(after, stop) - np.maximum(before, start - 1) - 1
    anchored = np.where(
        np.all(missing, axis=1)[step], has_before & has_after, has_before | has_after
    )
    fill = anchored & (length <= max_gap)
    left = np.where(has_before, before, after)[fill]
    right = np.where(has_after, after, before)[fill]
    step, node = step[fill], node[fill]
    share = (step - left) / np.maximum(right - left, 1)
    values[step, node] = values[left, node] + share * (values[right, node] - values[left, node])


def carry_forward(values: Floats, runs: Ints, max_gap: int) -> None:
    """Repeat the last observation for up to `max_gap` steps, in place. Uses no later value."""
    missing = np.isnan(values)
    step, node = np.nonzero(missing)
    before = _last_observed(missing)[step, node]
    fill = (before >= np.maximum(runs[step, 0], 0)) & (step - before <= max_gap)
    values[step[fill], node[fill]] = values[before[fill], node[fill]]


def bridge(values: Floats, first: int, given: tuple[Ints, Floats]) -> Floats:
    """Return a block from step `first` with straight lines across (node, start, stop) gaps.

    Those are `given`, with the values just before and just after each.
    """
    values, (gaps, ends) = np.array(values, float), given
    near = (gaps[:, 1] < first + len(values)) & (gaps[:, 2] > first)
    for (node, start, stop), (before, after) in zip(gaps[near], ends[near], strict=True):
        steps = np.arange(max(start, first), min(stop, first + len(values)))
        share = (steps - start + 1) / (stop - start + 1)
        values[steps - first, node] = before + share * (after - before)
    return values


def gap_spans(missing: Flags) -> Ints:
    """List the gaps as rows of (node, start, stop).

    >>> gap_spans(np.array([[0, 1], [1, 1], [0, 0]], bool)).tolist()
    [[0, 1, 2], [1, 0, 2]]
    """
    node, step = np.nonzero(np.diff(missing.T, axis=1, prepend=False, append=False))
    return np.column_stack([node[::2], step[::2], step[1::2]])


def _last_observed(missing: Flags) -> Ints:
    steps = np.arange(len(missing), dtype=np.int32)[:, None]
    return np.maximum.accumulate(np.where(missing, np.int32(-1), steps), axis=0)
