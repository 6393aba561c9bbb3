"""Decide, from a survey of the series, which nodes and which steps can be used."""

from dataclasses import dataclass

import numpy as np

from dask_cgp.engine.reduction import Survey
from dask_cgp.model import USED
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.trend import TrendSums

MOSTLY_EMPTY, HOLES, CONSTANT = "mostly empty", "holes", "constant"
# Steps are skipped for all nodes at once, so a few nodes' gaps may cost only so many.
MOST_STEPS_SKIPPED = {"auto": 0.25, "drop": 0.0}
# A spread this small beside the values themselves is rounding, not signal.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Verdict:
    status: np.ndarray
    stretches: Ints
    filled: Ints


def judge_holes(survey: Survey, runs: Ints, lags: int, policy: str) -> Verdict:
    """Set aside the emptiest nodes, and cut the others' long gaps out of the runs."""
    nodes, steps = len(survey.missing), spans.total_length(runs)
    node, gaps = survey.gaps[:, 0], survey.gaps[:, 1:]
    unfilled = np.bincount(node, gaps[:, 1] - gaps[:, 0], minlength=nodes).astype(int)
    status = np.full(nodes, USED, dtype=object)
    if not survey.missing.any():
        return Verdict(status, runs, survey.missing)

    # Steps at which nothing was observed count against no node.
    keep = spans.coverage(gaps, steps) < nodes
    status[steps - survey.missing < max(keep.sum() / 2, 1)] = MOSTLY_EMPTY
    if policy == "fill":
        return Verdict(status, runs, np.where(status == USED, survey.missing, 0))
    by_node = np.argsort(node, kind="stable")
    own_gaps = np.split(gaps[by_node], np.searchsorted(node[by_node], np.arange(1, nodes)))
    gappy = np.flatnonzero((status == USED) & (unfilled > 0))
    keep &= spans.coverage(gaps[np.isin(node, gappy)], steps) < (status == USED).sum()
    fewest = (1 - MOST_STEPS_SKIPPED.get(policy, 1.0)) * _predictable_steps(runs, keep, lags)
    for candidate in gappy[np.argsort(unfilled[gappy], kind="stable")]:
        if not any(keep[start:stop].any() for start, stop in own_gaps[candidate]):
            continue
        reduced = keep & ~spans.covered(own_gaps[candidate], steps)
        if _predictable_steps(runs, reduced, lags) >= fewest:
            keep = reduced
        else:
            status[candidate] = HOLES
    filled = np.where(status == USED, survey.missing - unfilled, 0)
    return Verdict(status, spans.within(runs, keep), filled)


def is_constant(trend: Floats, variance: Floats) -> Flags:
    return np.sqrt(variance) <= ROUNDING * np.abs(trend).sum(axis=0)


def has_lost_digits(sums: TrendSums) -> Flags:
    """Flag nodes whose trend so dwarfs the rest that it must come off before squaring."""
    trend, variance = sums.fitted()
    before = sums.squares / sums.steps
    return (variance < 1e-5 * before) & ~is_constant(trend, before)


def _predictable_steps(runs: Ints, keep: Flags, lags: int) -> int:
    return spans.total_length(spans.predictable(spans.within(runs, keep), lags))
