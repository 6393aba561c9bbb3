"""Jumps in level. Two series that each jump once look alike for long, which passes for an edge."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.errors import counted, listing
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.levels import LEVEL_WINDOWS
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.segmentation import SIDE_STEPS, jump_steps
from dask_cgp.numerics.signals import less_curves, sample_of
from dask_cgp.numerics.significance import SURE_Z
from dask_cgp.treatments.calendar import Calendar
from dask_cgp.treatments.seasons import Seasons
from dask_cgp.treatments.treatment import Decision, Description, Names, Steps, Treatment
from dask_cgp.treatments.whole_record import ALL_SETTLED, NodeRecords, Record, fewest_sharers

# Each jump must gain so many times Schwarz's price of one weight, to show that the panel has any:
# one each for its size and its place, doubled as the place is the best of all. Ablation: "jumps".
PRICE_OF_PROOF = 4
# A jump must differ from every mix of the outside drivers by this share of its variance, as
# one does that misses a driver's step by a fortieth of the record.
LEAST_OWN_SHARE = 0.1
# Time: so many nodes show whether any jump.
NODES_SEARCHED = 64


@dataclass(frozen=True)
class Jumps(Treatment):
    name, heading, option, result_format = "jumps", "Jumps", "transform", 3
    is_event = True
    variables: ClassVar = {"counts": ("jumps", "number of jumps in level that were taken off")}

    counts: Ints
    # (node, step): by how much the level is higher from there on. New data have jumps of their own,
    # so a model does not keep these, and its predictions follow the level.
    sizes: csr_array | None = None

    @classmethod
    def detect(cls, record: Record) -> Decision[Self | None]:
        if not record.is_open.any():
            return cls.declined(ALL_SETTLED)
        evidence = (
            "jumps must predict better than a series' own past; the scores count sampled nodes"
        )
        jumping, sampled = _proof(record)
        if jumping >= fewest_sharers(sampled):  # A slow cycle can look like jumps.
            jumping, sampled = _proof(record := record.with_found(Calendar, Seasons))
        found = cls._of(record) if jumping >= fewest_sharers(sampled) else None
        return Decision(cls.name, found, evidence, {"jump": jumping, "do not": sampled - jumping})

    def refit(self, record: Record) -> Self:
        return self._of(record.with_found(Calendar, Seasons))

    def settled(self, record: Record) -> Self:
        return self._of(record)

    @classmethod
    def _of(cls, record: Record) -> Self:
        given = {"curves": record.curves, "drivers": record.drivers}
        (sizes,) = record.by_node("Placing the jumps", _sizes, **given)
        return cls(np.diff(sizes.indptr).astype(np.int64), sizes)

    def apply(self, values: Floats, steps: Steps) -> Floats:
        """Bring every step to the node's last level."""
        if self.sizes is None:
            return values
        jumps, changes = self.sizes.tocoo(), np.zeros((len(values) + 1, values.shape[1]))
        np.add.at(changes, ((jumps.col - steps.first).clip(0, len(values)), jumps.row), jumps.data)
        return values + changes[:0:-1].cumsum(axis=0)[::-1]

    def level_tolerances(self, model: xr.Dataset) -> Floats:
        # An autoregression's means vary by its variance times (1 + carry) / (1 - carry), a step.
        variance, noise = model["scale"].values ** 2, model["own_past_variance"].values
        carry = np.sqrt((1 - noise / variance).clip(0, 1))
        spread = np.sqrt(variance * (1 + carry) / (1 - carry).clip(1 / LEVEL_WINDOWS[-1]))
        return np.where(self.counts > 0, SURE_Z * spread, np.nan)

    @property
    def is_kept_whole(self) -> bool:
        return self.sizes is not None

    def describe(self, names: Names) -> Description:
        if not (jumping := names(self.counts > 0)):
            return Description(())
        return Description(
            tuple(jumping),
            f"{self.counts.sum():,} in level, taken off {listing(jumping, most=5)}",
            f"Took off {counted(self.counts.sum(), 'jump')} in level, in {listing(jumping)}. "
            "transform=None leaves them in.",
        )


def _proof(record: Record) -> tuple[int, int]:
    """Return how many nodes of a sample surely jump, and the sample's size."""
    sample = record.sample
    signal = sample.signal(record.curves, record.drivers)[:, _may_jump(sample)]
    found = [jump_steps(series, PRICE_OF_PROOF) for series in sample_of(signal, NODES_SEARCHED).T]
    # A level that is soon left again may be a burst of events, and proves nothing.
    lasting = (len(cuts) > 0 and bool((np.diff(cuts) > 2 * SIDE_STEPS).all()) for cuts in found)
    return sum(lasting), len(found)


def _sizes(records: NodeRecords, curves: Basis, drivers: Floats | None) -> tuple[csr_array]:
    """Where series are known to jump, half the evidence will do."""
    signal, positions = records.signal(curves, drivers), records.steps.positions
    sizes, nodes, steps = list[float](), list[int](), list[int]()
    for node in np.flatnonzero(_may_jump(records)).tolist():
        if not len(cuts := jump_steps(signal[:, node], PRICE_OF_PROOF / 2)):
            continue
        after = (np.arange(len(signal))[:, None] >= cuts).astype(float)
        # A step that an outside driver takes too is that driver's effect.
        left = less_curves(after, Basis(1, 0), positions, drivers).var(axis=0)
        is_own = left > LEAST_OWN_SHARE * after.var(axis=0)
        seen = ~np.isnan(signal[:, node])
        their_drivers = None if drivers is None else drivers[seen]
        design = less_curves(after[seen][:, is_own], curves, positions[seen], their_drivers)
        sizes += [*np.linalg.lstsq(design.T @ design, design.T @ signal[seen, node], rcond=None)[0]]
        nodes += [node] * int(is_own.sum())
        steps += cuts[is_own].tolist()
    return (csr_array((sizes, (nodes, steps)), signal.shape[::-1], float),)


def _may_jump(records: NodeRecords) -> Flags:
    return records.is_open & (records.pipeline.transform.orders == 0)
