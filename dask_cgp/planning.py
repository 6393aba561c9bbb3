"""What a fit will cost, before any value is read."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from dask.utils import format_bytes

from dask_cgp.choosing.reach import largest_shape
from dask_cgp.choosing.regions import cost_of_regions
from dask_cgp.domains import check_whole
from dask_cgp.engine.routes import choose_route
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import aligned, counted
from dask_cgp.io.sources import Data, open_arrays
from dask_cgp.keywords import FitKeywords
from dask_cgp.options import FitOptions, byte_count
from dask_cgp.prepare.constraints import LabelledConstraints
from dask_cgp.prepare.panel import Panel


@dataclass(frozen=True)
class Plan:
    """What `plan` returns. It prints as a few lines of text.

    Attributes
    ----------
    route : str
        "gram" or "wide".
    nodes, steps : int
        The size of the data. With `regions`, the nodes are those, or the most that may be found.
    lags : int
        The lag order; for `lags="auto"`, the highest that may be tried.
    chunks : int
        How many chunks the data are stored in.
    rereads : float
        How often a pass over the data decodes each chunk. Above 1, `convert` would help.
    tasks : int
        About how many Dask tasks the fit runs.
    workers : int
        How many workers the plan is for.
    memory_limit : int
        Each worker's memory, in bytes.
    peak_memory : int
        An upper bound on what a worker needs, in bytes, for graphs of up to 60 edges a node.
    scratch : int
        The bytes of scratch files.
    seconds : float
        The time on cores of a recent server, usually to within a factor of two.
    input : str
        How the input was understood: where time runs, over what span and step, and the nodes.
    reads : int
        How often the fit goes over the stored data. Gaps, run levels or a doubt about differences
        can add to it, but not beyond 2 unless the data are too large to stay on the workers.
    useful_workers : int
        How many one-thread workers are worth having. No number would halve the time on so many.
    """

    route: str
    nodes: int
    steps: int
    lags: int
    chunks: int
    rereads: float
    tasks: int
    workers: int
    memory_limit: int
    peak_memory: int
    scratch: int
    seconds: float
    input: str = ""
    reads: int = 1
    useful_workers: int = 1

    def __str__(self) -> str:
        chunks = f"{counted(self.chunks, 'stored chunk')}, read {counted(self.reads, 'time')}"
        if self.rereads > 1:
            chunks += f" and decoded {self.rereads:.0f} times a pass (convert would mend that)"
        peak, limit = format_bytes(self.peak_memory), format_bytes(self.memory_limit)
        lines = {
            "Input": self.input,
            "Data": f"{counted(self.nodes, 'node')}, {counted(self.steps, 'step')}; {chunks}",
            "Route": f"{self.route}, for {counted(self.lags, 'lag')}; about {self.tasks:,} tasks",
            "Memory": f"at most {peak} of each worker's {limit}",
            "Scratch": format_bytes(self.scratch) if self.scratch else "none",
            "Time": f"roughly {_rough_time(self.seconds)} on {counted(self.workers, 'worker')}",
            "Workers": f"about {self.useful_workers:,} with one thread; more would gain little",
        }
        return aligned(lines.items())


def plan(
    data: Data,
    *,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    **options: Unpack[FitKeywords],
) -> Plan:
    """Say how `fit(data, **options)` would run, from the metadata alone.

    A fit that cannot run raises the same `InputError` here.

    Parameters
    ----------
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. A table has to be read to find its size.
    workers : int, optional
        Plan for this many workers of one thread each. By default, the plan is for the active
        client's workers, or for this machine.
    memory_limit : int or str, optional
        Each worker's memory, in bytes or as in "4GiB". By default, its share of what is at hand.
    **options
        The options of `fit`, except `checkpoint` and `progress`.

    Returns
    -------
    Plan
        The `route`, `peak_memory`, `scratch`, `tasks`, `seconds` and `useful_workers`, and the
        sizes behind them.

    Examples
    --------
    >>> import dask.array, dask_cgp as cgp
    >>> series = dask.array.zeros((1000, 50_000), chunks=(100, -1))
    >>> cgp.plan(series, lags=3, workers=8, memory_limit="16GiB").route
    'wide'
    """
    settings, cluster = FitOptions.named(**options), _cluster(workers, memory_limit)
    settings.warn_of_idle()
    # Which chunks are absent changes no cost, and finding out can take as long as reading them.
    arrays = open_arrays(data, replace(settings, absent_chunks="fill_value"))
    panel = Panel.of(arrays, settings, cluster)
    if settings.regions is None:
        candidates = LabelledConstraints(panel, settings).candidates
        cost = choose_route(
            shape := largest_shape(panel, settings, cluster, candidates), settings, cluster
        )
    else:
        count, first = cost_of_regions(panel, settings, cluster)
        shape = largest_shape(panel.of_nodes(np.arange(count)), settings, cluster, None)
        cost = choose_route(shape, settings, cluster).after(first)
    return Plan(
        route=cost.route,
        nodes=shape.nodes,
        steps=shape.steps,
        lags=shape.order or shape.lags,
        chunks=sum(part.reading.chunks for part in panel.parts),
        rereads=shape.rereads,
        tasks=cost.tasks,
        workers=cluster.count,
        memory_limit=cluster.memory,
        peak_memory=cost.peak_bytes,
        scratch=cost.scratch_bytes,
        seconds=cost.seconds(cluster),
        input=panel.in_words,
        reads=cost.reads,
        useful_workers=cost.useful_cores,
    )


def _rough_time(seconds: float) -> str:
    unit, size = (
        ("hour", 3600) if seconds > 7200 else ("minute", 60) if seconds > 90 else ("second", 1)
    )
    return counted(max(round(seconds / size), 1), unit)


def _cluster(workers: int | None, memory_limit: int | str | None) -> Workers:
    cluster = Workers.at_hand(is_first=True)
    if workers is not None:
        check_whole("workers", workers, 1)
        cluster = Workers(workers, 1, cluster.memory * cluster.count // workers)
    return cluster if memory_limit is None else replace(cluster, memory=byte_count(memory_limit))
