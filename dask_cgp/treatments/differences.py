"""Differences of the nodes that behave like random walks."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from dask_cgp.errors import counted, listing
from dask_cgp.model import MOSTLY_EMPTY, USED, random_walks_of
from dask_cgp.numerics import unit_roots
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.signals import carry_of
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT
from dask_cgp.numerics.unit_roots import LEAST_CARRY, LEAST_CARRY_OF_A_FEW
from dask_cgp.treatments.counters import Counters
from dask_cgp.treatments.treatment import Decision, Description, Names, Treatment
from dask_cgp.treatments.whole_record import (
    ALL_SETTLED,
    FEWEST_STEPS_TO_TREAT,
    TOO_FEW_STEPS,
    NodeRecords,
    Record,
)

# The test has `12 (T / 100) ** (1 / 4)` lags (Schwert 1989, J. Bus. Econ. Statist. 7(2)).
SCHWERT = 12 / 100**0.25
# Differences are also tried where the median node carries this much. Ablation: "try differences".
NEARLY_WALKS = 0.95


@dataclass(frozen=True)
class Differences(Treatment):
    name, heading, option, result_format = "differences", "Walks", "transform", 2
    on_signal = True

    walks: Flags
    # The nodes that a stored model's data lacked, if most of its others are walks.
    absent_nodes: Flags | None = None

    @classmethod
    def detect(cls, record: Record) -> Decision[Self | None]:
        """Return the unit-root test's answer, and any rival that held-out steps should try.

        Walks may be tied to each other, and then their levels tell more. Series that are not quite
        walks may drive each other by their changes.
        """
        if not record.is_open.any():
            return cls.declined(ALL_SETTLED)
        if record.options.lags == 1:  # No term may reach the step that a difference would need.
            return cls.declined("lags=1 leaves no step for a difference")
        if record.is_short:
            return cls.declined(TOO_FEW_STEPS)
        steps = len(record.steps) + int(np.count_nonzero(~record.steps.follows[1:]))
        steps = min(steps, unit_roots.MOST_TESTED_STEPS)
        lags = min(int(SCHWERT * steps**0.25), steps // FEWEST_STEPS_TO_TREAT)
        carry, t, seen = record.by_node("Testing for walks", _tests, trend=record.trend, lags=lags)
        # A node with too few steps to be tested follows the others, unless it is plainly no walk.
        is_short = (seen < _steps_to_test(lags)) & (seen < len(record.steps))
        untested = is_short & (seen > 0) & record.is_open & (record.pipeline.transform.orders == 0)
        followers = untested & ~(carry < 0.5)
        carry[is_short] = np.nan
        walks, tested = unit_roots.random_walks(t, carry, record.options.degree), np.isfinite(carry)
        most_walk = 2 * walks.sum() > tested.sum()
        tried = {"random walks": float(walks.sum()), "others": float((tested & ~walks).sum())}
        tried |= {"too few steps to test": float(untested.sum())} if untested.any() else {}
        evidence = (
            "the augmented Dickey-Fuller test at 5%, of the nodes that carry over "
            f"{LEAST_CARRY} of a step on to the next, or {LEAST_CARRY_OF_A_FEW} unless most are "
            "walks; the scores count nodes"
        )
        if most_walk:
            return Decision(cls.name, cls(walks | followers), evidence, tried, rivals=(None,))
        in_doubt = tested.any() and np.median(carry[tested]) > NEARLY_WALKS
        rivals = (cls((carry > LEAST_CARRY) | followers),) if in_doubt else ()
        return Decision(
            cls.name, cls(walks) if walks.any() else None, evidence, tried, rivals=rivals
        )

    def refit(self, record: Record) -> Self | None:
        """A node that the model's data lacked follows the others, unless it is plainly no walk."""
        walks = self.walks
        if self.absent_nodes is not None and self.absent_nodes.any():
            (carry,) = record.by_node("Testing for walks", _carry, trend=record.trend)
            walks = walks | (self.absent_nodes & record.is_open & (carry > 0.5))
        walks = walks & (record.pipeline.transform.orders == 0)  # Some may have become counters.
        return type(self)(walks) if walks.any() else None

    @property
    def nodes(self) -> Flags:
        return self.walks

    @property
    def differenced(self) -> Flags:
        return self.walks

    @classmethod
    def load(cls, model: xr.Dataset) -> Self | None:
        """The pipeline stores all differences together, those of counters too."""
        differenced, status = random_walks_of(model), model["status"].values
        counters = Counters.load(model)
        walks = differenced & ~counters.flags if counters else differenced
        most_walk = 2 * differenced[status == USED].sum() > np.sum(status == USED)
        absent = (status == MOSTLY_EMPTY) & most_walk
        return cls(walks, absent) if walks.any() or absent.any() else None

    def describe(self, names: Names) -> Description:
        if not (walks := names(self.walks)):
            return Description(())
        count = counted(len(walks), "node")
        return Description(
            tuple(walks),
            f"{count} differenced: {'all' if self.walks.all() else listing(walks, most=5)}",
            f"{count} ({listing(walks)}) came close to a random walk, so the graph links their "
            "differences. transform=None fits the values.",
        )


def _steps_to_test(lags: int) -> int:
    return (STEPS_PER_WEIGHT + 1) * (lags + 2)


def _carry(records: NodeRecords, trend: Basis) -> tuple[Floats]:
    return (carry_of(records.steps.apart(records.signal(trend))),)


def _tests(records: NodeRecords, trend: Basis, lags: int) -> tuple[Floats, Floats, Ints]:
    """Return each node's carry, its t in the unit-root test, and the steps at which it is seen."""
    levels = records.steps.apart(records.signal(trend))
    carry, t = carry_of(levels), np.full(levels.shape[1], -np.inf)
    carry[~records.is_open | (records.pipeline.transform.orders > 0)] = np.nan
    t[carry > LEAST_CARRY] = unit_roots.unit_root_scores(levels[:, carry > LEAST_CARRY], lags)
    return carry, t, np.count_nonzero(~np.isnan(records.levels), axis=0)
