"""`dask-cgp fit` and `dask-cgp plan`."""

from time import perf_counter
from typing import Any

import dask_cgp as cgp
from dask_cgp.analysis.summary import summarise
from dask_cgp.cli import flags
from dask_cgp.cli.fit_flags import with_fit_flags
from dask_cgp.cli.messages import say_table
from dask_cgp.clusters import cluster
from dask_cgp.io.locations import Location
from dask_cgp.io.output import Output
from dask_cgp.options import FitOptions


@with_fit_flags
def fit(
    source: flags.Input,
    output: flags.Output,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    checkpoint: flags.Checkpoint = None,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    **options: Any,
) -> None:
    """Fit a graph to time series, and store it as zarr."""
    started = perf_counter()
    FitOptions(**options)  # A bad option should not wait for a cluster to start.
    destination = Location.of(output)
    others = [Location.of(place) for place in (source, checkpoint) if place is not None]
    Output(destination, "result", overwrite).check(others)
    with cluster(workers, scheduler, memory_limit):
        model = cgp.fit(source, checkpoint=checkpoint, **options)
    cgp.save(model, output, overwrite=overwrite)
    say_table([*summarise(model), ("Saved", f"{destination} ({perf_counter() - started:.1f} s)")])


@with_fit_flags
def plan(
    source: flags.Input,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
    **options: Any,
) -> None:
    """Say how a fit would run, and what it would cost. No value is read and no worker started."""
    with cluster(None, scheduler):
        print(cgp.plan(source, workers=workers, memory_limit=memory_limit, **options))
