"""The series as a treatment is found on them: each node's whole record, on the workers.

The client gets only statistics by node, or a sample of the nodes. A small panel is its own sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from dask_cgp.engine import node_blocks
from dask_cgp.engine.codec import digest
from dask_cgp.engine.execution import gather, run
from dask_cgp.engine.node_blocks import NodeBlocks
from dask_cgp.engine.tasks import Handle
from dask_cgp.numerics.arrays import HUGE, Flags, Floats, Ints
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.signals import (
    carry_of,
    less_curves,
    less_means_by,
    mean_of_known,
    sample_by_carry,
)
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT
from dask_cgp.options import LONGEST_DELAY, FitOptions
from dask_cgp.treatments.treatment import Decision, Names, Steps, Treatment

if TYPE_CHECKING:
    from dask_cgp.treatments.pipeline import Pipeline

# Nothing is treated on fewer steps: the unit-root test's tables start at 25 to 50.
FEWEST_STEPS_TO_TREAT = 40
TOO_FEW_STEPS = f"under {FEWEST_STEPS_TO_TREAT} steps are too few to tell"
ALL_SETTLED = "transform settles it for every node"
# What nodes share must show in one of every so many, and in the two that an edge takes.
NODES_PER_SHARER = 10
# Time: that share can be told from a sample of so many nodes. However long the record, the sample
# has enough to hold two that share something.
SAMPLED_NODES, FEWEST_SAMPLED = 256, 2 * NODES_PER_SHARER


def fewest_sharers(nodes: int) -> float:
    """Return in how many of these nodes something must show, to count as shared."""
    return max(2, nodes / NODES_PER_SHARER)


def driver_lags(steps: int, drivers: int) -> int:
    """Return the longest delay of so many outside drivers that the steps can bear; or -1."""
    return min(LONGEST_DELAY, steps // (STEPS_PER_WEIGHT * drivers) - 1)


@dataclass(frozen=True)
class NodeRecords:
    """All the steps of some nodes, under the treatments that have been found so far."""

    raw: np.ndarray
    steps: Steps
    pipeline: "Pipeline"
    nodes: Ints  # their places among all
    is_open: Flags  # whether the option `transform` leaves the node to the fit

    @cached_property
    def levels(self) -> Floats:
        """Return the values after any logarithm and repair, but not differenced."""
        levels = self.pipeline.asked.levels(self.raw)
        levels[~(np.abs(levels) < HUGE)] = np.nan  # The pass reports these, by name.
        return self.pipeline.repaired(levels, self.steps)

    def signal(self, basis: Basis, drivers: Floats | None = None, start: int = 0) -> Floats:
        """Return the values from a step on as a fit sees them, less these curves and drivers."""
        signal = self.pipeline.signal(self.levels, self.steps)[start:]
        return less_curves(signal, basis, self.steps.positions[start:], drivers)


@dataclass(frozen=True)
class Record:
    blocks: Callable[[], NodeBlocks]  # reads the series, when first called
    own_steps: Steps  # with each run's positions from its own start
    places: Ints  # each step's position on the first run's clock
    clock: dict[str, Any]  # the first run's
    drivers: Floats | None
    names: Names
    is_open: Flags
    options: FitOptions
    pipeline: "Pipeline"
    on_one_clock: bool = False
    _known: dict[Any, Any] = field(default_factory=dict)  # shared by all views of one record

    def under(self, pipeline: "Pipeline") -> Self:
        return replace(self, pipeline=pipeline)

    def decision(self, kind: type[Treatment]) -> Decision[Treatment | None]:
        """Detect a treatment. One that another has already asked about is not sought twice."""
        key = kind, digest(self.pipeline)
        if key not in self._known:
            self._known[key] = kind.detect(self)
        return self._known[key]

    def with_found(self, *kinds: type[Treatment]) -> Self:
        """Return the record under these further treatments, as far as it needs them."""
        for kind in kinds:
            self = self.under(self.pipeline.with_(self.decision(kind).value))
        return self

    @property
    def nodes(self) -> int:
        return len(self.is_open)

    @property
    def steps(self) -> Steps:
        is_shared = self.on_one_clock or self.pipeline.needs_one_clock
        return replace(self.own_steps, positions=self.places) if is_shared else self.own_steps

    @property
    def run_count(self) -> int:
        return int(self.own_steps.runs[-1]) + 1

    @property
    def is_short(self) -> bool:
        return len(self.own_steps) < FEWEST_STEPS_TO_TREAT

    @property
    def trend(self) -> Basis:
        return Basis(int(self.steps.positions.max()) + 1, self.options.degree)

    @property
    def curves(self) -> Basis:
        """Return the trend, with the cycles that were asked for and those found so far."""
        return self.pipeline.in_basis(replace(self.trend, periods=self.options.periods))

    def by_block(self, label: str, work: Callable[..., Any], **shared: Any) -> list[Any]:
        """Return `work(NodeRecords, **shared)` for each block of nodes, from the workers."""
        return gather(label, self._tasks(work, shared))

    def on_workers(self, label: str, work: Callable[..., Any], **shared: Any) -> list[Handle]:
        """Do `by_block`, and leave the results where they are."""
        return run(label, keep=self._tasks(work, shared))[1]

    def by_node(self, label: str, work: Callable[..., Any], **shared: Any) -> list[Any]:
        """Do `by_block` with work that returns several arrays by node, and join each of those."""
        found = zip(*self.by_block(label, work, **shared), strict=True)
        return [
            sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)
            for parts in found
        ]

    def of_nodes(self, nodes: Ints) -> NodeRecords:
        """Bring a few nodes to the client, in rising order."""
        return NodeRecords(self.blocks().columns(nodes), self.steps, *self._about(nodes))

    @property
    def most_sampled(self) -> int:
        fitting = node_blocks.CLIENT_VALUES // len(self.own_steps)
        return int(np.clip(fitting, FEWEST_SAMPLED, SAMPLED_NODES))

    @property
    def sample(self) -> NodeRecords:
        """Return nodes that stand for all, where something that they share is sought."""
        if "sample" not in self._known:
            nodes = np.arange(self.nodes)
            if self.nodes * len(self.own_steps) > node_blocks.CLIENT_VALUES:
                (carry,) = self.by_node("Sampling the nodes", _carry)
                nodes = np.sort(sample_by_carry(carry, self.most_sampled))
                nodes = nodes if len(nodes) else np.arange(1)
            self._known["sample"] = self.blocks().columns(nodes), nodes
        raw, nodes = self._known["sample"]
        return NodeRecords(raw, self.steps, *self._about(nodes))

    def share_of_drivers(self, groups: Ints) -> float:
        """Return the most of any driver's variance that a level for each group would take."""
        if self.drivers is None or not (varies := self.drivers.var(axis=0) > 0).any():
            return 0.0
        drivers, groups = self.drivers[:, varies], np.unique_inverse(groups)[1]
        freedom = max(len(groups) - groups.max() - 1, 1)
        left = (less_means_by(drivers, groups) ** 2).sum(axis=0) / freedom
        return float(1 - (left / drivers.var(axis=0)).min())

    def _tasks(self, work: Callable[..., Any], shared: dict[str, Any]) -> list[Handle]:
        return self.blocks().tasks(_on_block, (work, self.steps, shared), self._about)

    def _about(self, nodes: Ints) -> tuple["Pipeline", Ints, Flags]:
        return self.pipeline.of_nodes(nodes), nodes, self.is_open[nodes]


def _on_block(raw: np.ndarray, given: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
    work, steps, shared = given
    return work(NodeRecords(raw, steps, *own), **shared)


def _carry(records: NodeRecords) -> tuple[Floats]:
    return (carry_of(records.levels - mean_of_known(records.levels)),)
