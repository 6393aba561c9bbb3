"""Gaps that cost only the node that has them.

As a target, a node is fitted on the steps at which it and its recent past are seen. As a source,
it counts where it is missing as its own forecast. Interpolating would leak the future, and filling
from other nodes would make edges.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.autoregression import partial_autocorrelations
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.signals import carry_of
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT, SURE_Z
from dask_cgp.treatments.whole_record import NodeRecords, Record

# A lag with a smaller partial autocorrelation explains under 1% of a node, so that its forecast
# serves nearly as well as its value.
WEAKEST_NEEDED_LAG = 0.1


def forecast_rule(record: Record, basis: Basis, lags: int) -> tuple[Floats, Ints]:
    """Return each node's carry, and how many of its last values a step must have to count.

    Where an own lag that matters is missing, any series that shares the node's shocks would seem
    to drive it. But no node gives up over half its steps for its longer lags. One that is absent
    from the record follows the others. Ablation: "own past seen".
    """
    carry, needed, is_known = record.by_node("Looking at gaps", _own_rule, basis=basis, lags=lags)
    if not is_known.any():
        return np.zeros(len(carry)), np.ones(len(carry), int)
    usual = np.median(carry[is_known]), max(int(np.median(needed[is_known])), 1)
    return np.where(is_known, carry, usual[0]), np.where(is_known, needed, usual[1])


def _own_rule(records: NodeRecords, basis: Basis, lags: int) -> tuple[Floats, Ints, Flags]:
    signal = records.steps.apart(records.signal(basis))
    reflections, counts = partial_autocorrelations(signal, lags)
    matters = np.abs(reflections) > np.maximum(WEAKEST_NEEDED_LAG, SURE_Z / np.sqrt(counts + 1))
    needed = np.max((matters & (2 * counts >= counts[:, :1])) * np.arange(1, lags + 1), axis=1)
    return carry_of(signal).clip(-1, 1), needed, counts[:, 0] >= 2 * STEPS_PER_WEIGHT


@dataclass(frozen=True)
class Presence:
    """When each node is there, short gaps aside."""

    gaps: Ints  # (node, start, stop)
    nodes: int
    steps: int

    @classmethod
    def of(cls, gaps: Ints, used: Ints, steps: int) -> Self:
        """Number the nodes by their places among those `used`."""
        own = gaps[np.isin(gaps[:, 0], used)]
        own = np.column_stack([np.searchsorted(used, own[:, 0]), own[:, 1:]])
        return cls(own[np.argsort(own[:, 0], kind="stable")], len(used), steps)

    def apart_from(self, node: int) -> Flags:
        """Flag the nodes that share too few steps with this one for a test."""
        own = self.gaps[slice(*np.searchsorted(self.gaps[:, 0], [node, node + 1])), 1:]
        seen = np.append(0, np.cumsum(~spans.covered(own, self.steps)))
        lost = seen[self.gaps[:, 2]] - seen[self.gaps[:, 1]]
        return seen[-1] - np.bincount(self.gaps[:, 0], lost, self.nodes) < STEPS_PER_WEIGHT

    def untested_pairs(self) -> int:
        """Count the ordered pairs that never overlap. One of each has at most half the steps."""
        lost = np.bincount(self.gaps[:, 0], self.gaps[:, 2] - self.gaps[:, 1], self.nodes)
        is_short = 2 * lost > self.steps - STEPS_PER_WEIGHT
        apart: Iterator[Flags] = map(self.apart_from, np.flatnonzero(is_short).tolist())
        return int(sum(flags @ (2 - is_short) for flags in apart))
