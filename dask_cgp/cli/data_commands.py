"""Commands that write time series to zarr."""

from typing import Annotated

import typer

import dask_cgp as cgp
from dask_cgp.cli import flags
from dask_cgp.cli.messages import say
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import counted
from dask_cgp.io.locations import Location
from dask_cgp.io.output import Output
from dask_cgp.io.series_store import write_series
from dask_cgp.io.sources import open_arrays
from dask_cgp.prepare.chunking import Reading, lazily
from dask_cgp.prepare.dimensions import find_roles


def simulate(
    output: flags.Output,
    graph: Annotated[str, typer.Option(help="kr, sbm, er or pl.")] = "kr",
    nodes: Annotated[int, typer.Option(help="Number of series.")] = 1000,
    steps: Annotated[int, typer.Option(help="Length of each series.")] = 2000,
    lags: Annotated[int, typer.Option(help="Order of the process.")] = 3,
    seed: Annotated[int, typer.Option(help="The same seed gives the same series.")] = 0,
    truth: Annotated[
        str | None, typer.Option(metavar="RESULT", help="Also store the true model here.")
    ] = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Simulate one of the paper's random processes into a zarr store."""
    destination = Output(Location.of(output), "series", overwrite)
    destination.check()
    if truth is not None:
        Output(Location.of(truth), "result", overwrite).check([destination.location])
    _, model = cgp.simulate(
        graph, nodes=nodes, steps=steps, lags=lags, seed=seed, store=output, overwrite=overwrite
    )
    say(f"Wrote {counted(steps, 'step')} of {counted(nodes, 'node')} to {destination.location}")
    if truth is not None:
        cgp.save(model, truth, overwrite=overwrite)
        say(f"Wrote the true model to {Location.of(truth)}")


def convert(
    source: flags.Input,
    output: flags.Output,
    variable: flags.Variable = None,
    time: flags.Time = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Copy time series into a zarr store that is chunked for fitting."""
    destination = Output(Location.of(output), "series", overwrite)
    destination.check([Location.of(source)])
    (array,) = open_arrays(source, variable, time)
    roles = find_roles(array, time, None)
    array = lazily(array, Reading.of(array, roles.time, Workers.at_hand()))
    write_series(array.transpose(*roles.order), roles.time, destination)
    sizes = " x ".join(f"{array.sizes[dim]:,} {dim}" for dim in roles.order)
    say(f"Wrote {sizes} to {destination.location}")
