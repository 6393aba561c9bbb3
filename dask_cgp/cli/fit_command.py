"""`dask-cgp fit`."""

from time import perf_counter
from typing import Any

import dask_cgp as cgp
from dask_cgp.analysis.summary import summarise
from dask_cgp.cli import flags
from dask_cgp.cli.cluster import cluster
from dask_cgp.cli.fit_flags import with_fit_flags
from dask_cgp.cli.messages import say_table
from dask_cgp.io.locations import Location
from dask_cgp.io.output import Output
from dask_cgp.options import FitOptions


@with_fit_flags
def fit(
    source: flags.Input,
    output: flags.Output,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    **options: Any,
) -> None:
    """Fit a graph to time series, and store it as zarr."""
    started = perf_counter()
    FitOptions(**options)  # A bad option should not wait for a cluster to start.
    destination = Location.of(output)
    Output(destination, "result", overwrite).check([Location.of(source)])
    with cluster(workers, scheduler):
        model = cgp.fit(source, **options)
    cgp.save(model, output, overwrite=overwrite)
    say_table([*summarise(model), ("Saved", f"{destination} ({perf_counter() - started:.1f} s)")])
