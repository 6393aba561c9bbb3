"""Running totals, as of a meter that is reset or of cases that are now and then revised."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from dask_cgp.errors import counted, listing
from dask_cgp.numerics.arrays import Flags, Floats
from dask_cgp.numerics.significance import bonferroni
from dask_cgp.treatments.treatment import Decision, Description, Names, Steps, Treatment
from dask_cgp.treatments.whole_record import ALL_SETTLED, TOO_FEW_STEPS, NodeRecords, Record

# A counter rises so many times for each fall, as one does that is reset every week. A burst or
# a rhythm comes down in about as many steps as it went up.
RISES_PER_FALL = 5
# This share of all that it loses is in resets, which take over half of what it had gathered,
# and more than two rises.
LOST_IN_RESETS = 0.9
# Revisions are rare and small: they are at most this share of the moves, and of all that is gained.
# They count as missing, so it is also the most of the steps that a wrong guess can cost.
MOST_REVISED = 0.05


@dataclass(frozen=True)
class Counters(Treatment):
    """Their increments are fitted, and a fall counts as missing."""

    name, heading, option, result_format = "counters", "Counters", "transform", 3
    on_signal = is_event = True
    variables: ClassVar = {
        "flags": ("counter", "whether the node is a running total, whose falls count as missing")
    }

    flags: Flags

    @classmethod
    def detect(cls, record: Record) -> Decision[Self | None]:
        options = record.options
        if not record.is_open.any():
            return cls.declined(ALL_SETTLED)
        if options.lags == 1:
            return cls.declined("lags=1 leaves no step for a difference")
        if options.missing not in ("auto", "fill"):
            return cls.declined(f"a reset is a gap, and missing={options.missing!r}")
        if record.is_short:
            return cls.declined(TOO_FEW_STEPS)
        reset, revised, rising, whole = record.by_node("Looking for counters", _kinds)
        # A series that never falls may be growing. It is a total if it counts, or beside others.
        flags = reset | revised | (rising & (whole | reset.any() | revised.any()))
        tried = {"reset": reset.sum(), "revised": revised.sum(), "never fall": rising.sum()}
        evidence = (
            "series that only rise, but for resets or small revisions; the scores count nodes"
        )
        return Decision(cls.name, cls(flags) if flags.any() else None, evidence, tried)

    def refit(self, record: Record) -> Self:
        found = record.decision(type(self)).value
        return type(self)(self.flags | found.flags) if isinstance(found, Counters) else self

    @property
    def nodes(self) -> Flags:
        return self.flags

    @property
    def differenced(self) -> Flags:
        return self.flags

    @property
    def halo(self) -> tuple[int, int]:
        return 1, 0

    def apply(self, values: Floats, steps: Steps) -> Floats:
        """A rise that makes good the fall before it is no increment either."""
        before = steps.before(values)
        is_rebound = (before < 0) & (values >= -before)
        return np.where(self.flags & ((values < 0) | is_rebound), np.nan, values)

    def describe(self, names: Names) -> Description:
        counters = names(self.flags)
        count = counted(len(counters), "node")
        return Description(
            tuple(counters),
            f"{count} differenced, with each fall as missing: {listing(counters, most=5)}",
            f"{count} ({listing(counters)}) only rise but for resets or revisions, so the graph "
            "links their increments, and a fall counts as missing. transform=None fits the values.",
        )


def _kinds(records: NodeRecords) -> Flags:
    """Flag the totals that are reset, those revised, those that never fall; and whole numbers."""
    changes = records.steps.changes(records.levels)
    rises, falls = np.count_nonzero(changes > 0, axis=0), np.count_nonzero(changes < 0, axis=0)
    kinds = np.zeros((4, len(rises)), bool)
    nodes = np.flatnonzero(records.is_open & (rises >= RISES_PER_FALL * falls.clip(1)))
    levels, changes = records.levels[:-1, nodes], np.nan_to_num(changes[:, nodes])
    rises, falls, lost, gained = rises[nodes], falls[nodes], -changes.clip(max=0), changes.clip(0)
    usual_rise = gained.sum(axis=0) / rises
    gathered = levels - np.fmin.reduce(levels, initial=np.inf)
    in_resets = (lost * ((2 * lost > gathered) & (lost > 2 * usual_rise))).sum(axis=0)
    is_reset = (falls > 0) & (in_resets >= LOST_IN_RESETS * lost.sum(axis=0))

    is_whole = ~(changes % 1).any(axis=0)
    is_made_good = np.roll(gained, -1, axis=0) >= lost
    in_revisions = (lost * ~is_made_good).sum(axis=0) - in_resets
    are_small = np.maximum(falls / rises, in_revisions / gained.sum(axis=0)) <= MOST_REVISED
    # The setbacks of a series that grows are the tail of its rises. Revisions lie beyond that.
    spread = np.sqrt(((gained - usual_rise) ** 2).sum(axis=0, where=gained > 0) / rises)
    least_fall = lost.min(axis=0, where=lost > 0, initial=np.inf)
    are_apart = usual_rise + least_fall > bonferroni(len(changes)) * spread
    # A fall right after a rise that was larger by as much is an event that dies away.
    is_decay = (lost > 0) & (np.roll(gained, 1, axis=0) - usual_rise >= lost)
    are_apart &= 2 * is_decay.sum(axis=0) < falls
    is_revised = (falls > 0) & ~is_reset & are_small & (is_whole | are_apart)
    kinds[:, nodes] = is_reset, is_revised, falls == 0, is_whole
    return kinds
