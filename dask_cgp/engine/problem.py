"""The lagged regression problem: all that an estimator sees of the data.

Each node is one row: a regression of its present on the past of all nodes. The rows share their
design, so they can be solved apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.execution import held, run
from dask_cgp.engine.rows import Rows
from dask_cgp.engine.tasks import Handle, Here, dealt, dealt_task, derived, share
from dask_cgp.engine.workers import thread_count
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics, Linearisation
from dask_cgp.numerics.moments.covariances import TermProducts
from dask_cgp.numerics.moments.time_blocks import Clipping
from dask_cgp.numerics.term_columns import Columns
from dask_cgp.progress import SMALL_STAGE

OWN_PRODUCT_LAGS = 4
# Time: orders are compared on about so many values. One more entry of c then costs a hundredth of
# what a further lag must gain.
POOLED_VALUES = 2**19


@dataclass(frozen=True)
class Timeline:
    """The predicted steps in consecutive parts, of which the last `folds` are held out in turn."""

    parts: tuple[Ints, ...]
    folds: int = 0
    counts: Ints | None = None  # (part, node): the steps that count, where nodes have own gaps

    @classmethod
    def whole(cls, targets: Ints, nodes: int) -> Self:
        return cls((targets,))

    @property
    def cuts(self) -> Ints:
        return np.array([part[0, 0] for part in self.parts[1:]], int)

    @cached_property
    def lengths(self) -> list[int]:
        return list(map(spans.total_length, self.parts))

    @property
    def steps(self) -> int:
        return sum(self.lengths)

    def row_steps(self, nodes: int) -> Ints:
        return np.full(nodes, self.steps) if self.counts is None else self.counts.sum(axis=0)

    def of_parts(self, places: list[int]) -> Self:
        counts = None if self.counts is None else self.counts[places]
        return type(self)(tuple(self.parts[place] for place in places), 0, counts)


# From the steps to predict and the number of nodes.
Splitter: TypeAlias = Callable[[Ints, int], Timeline]


class LaggedProblem(Protocol):
    """Clean, detrended and scaled series, with `steps` steps to predict."""

    @property
    def nodes(self) -> int: ...

    @property
    def lags(self) -> int: ...

    @property
    def steps(self) -> int: ...

    @property
    def row_steps(self) -> Ints:
        """Count the steps that each node is predicted at. All means by node are over those."""

    @property
    def timeline(self) -> Timeline: ...

    @property
    def name(self) -> str:
        """Return the identity of the data and of what was done to them, for checkpoints."""

    @property
    def factors(self) -> Floats | None: ...

    @property
    def inputs(self) -> int:
        """Count the sources that are outside drivers. They lead the `factors`, as rows of zeros."""

    def whole_on_each_worker(self) -> Handle:
        """Return the problem as one that does all its work at once, in the process that asks.

        One that is too small or too large for that stays `Here`, as it is.
        """

    def of_parts(self, places: list[int]) -> Self:
        """Return the problem on some parts of the timeline."""

    def up_to(self, lags: int) -> Self:
        """Return the problem of a lower order, on the same steps."""

    def clipped(self, dynamics: Dynamics, thresholds: Floats) -> tuple[Self, Clipping]:
        """Return the problem whose targets lack what these residuals have beyond the thresholds."""

    def regression(self) -> Rows:
        """Return the regression of each node on `[x[k - 1], ..., x[k - M]]`."""

    def linearised(self, point: Linearisation) -> Rows:
        """Return the regression of each node on H, the prediction being `U + A H`."""

    def held_at(self, point: Linearisation) -> Rows:
        """Return `linearised`, and keep it on the workers until another point is asked for."""

    def with_sources(self, factors: Floats, delays: tuple[int, ...]) -> Self:
        """Return the problem for `free_rows`, with inputs and (factor, node) sums as sources."""

    def free_rows(self, less: Dynamics | None = None) -> Rows:
        """Return the regression on all lags of all sources, of which the delays are screened.

        The targets are the nodes less what the filters `less` predict.
        """

    def series_rows(self, less: Dynamics | None = None) -> Rows:
        """Return `free_rows` as a `WideDesign`, on a sample of the steps if there are many."""

    def covariance_times(self, vectors: Floats) -> Floats:
        """Multiply (node, column) vectors by the nodes' covariance matrix."""

    def own_products(self) -> Floats:
        """Return each node's mean products with its own past, as (node, lag 0..M, lag 0..M).

        A problem with `factors` has many lags, and gives only the first `OWN_PRODUCT_LAGS`.
        """

    def fingerprints(self) -> Floats:
        """Return a few numbers per node that agree, up to sign, only for identical series."""

    def term_products(self, adjacency: csr_array) -> TermProducts:
        """Return what the residuals under this A depend on, whatever c is."""

    def pooled_terms(self, adjacency: csr_array, roots: Floats) -> Floats:
        """Return `term_products` summed over weighted nodes, for pieces of the steps.

        The pieces add up to the mean, over a sample of the steps if there are many. Nodes of no
        weight leave room for more steps.
        """


def columns_of(problem: LaggedProblem) -> Columns:
    """Return the layout of a problem's `free_rows`."""
    assert problem.factors is not None
    factors = len(problem.factors) - problem.inputs
    return Columns(problem.lags, problem.nodes, factors, problem.inputs // 2)


@dataclass(frozen=True)
class Replicas:
    """A problem, or what is made of it, of which each worker has its own.

    Work that would be many small stages runs there as one task.
    """

    handle: Handle

    @classmethod
    def of(cls, problem: LaggedProblem, make: Callable[[LaggedProblem], Any] | None = None) -> Self:
        whole = problem.whole_on_each_worker()
        return cls(held("Sharing the problem", derived(make, whole) if make else whole))

    @property
    def threads(self) -> int:
        """Return how many jobs can run at once."""
        return 1 if isinstance(self.handle, Here) else thread_count()

    def map(
        self,
        label: str,
        work: Callable[..., Any],
        given: Any,
        jobs: Sequence[Any],
        solves: float = SMALL_STAGE,
    ) -> list[Any]:
        """Return `work(replica, given, job)` for each job."""
        if isinstance(self.handle, Here):
            return _on_jobs(self.handle.value, given, work, jobs)
        inputs, groups = (self.handle, share(given)), dealt(range(len(jobs)))
        tasks = [
            dealt_task(place, _on_jobs, *inputs, work=work, jobs=[jobs[k] for k in own])
            for place, own in enumerate(groups)
        ]
        found = dict(zip(chain(*groups), chain(*run(label, tasks, solves=solves)[0]), strict=True))
        return [found[place] for place in range(len(jobs))]


def _on_jobs(replica: Any, given: Any, work: Callable[..., Any], jobs: Sequence[Any]) -> list[Any]:
    return [work(replica, given, job) for job in jobs]
