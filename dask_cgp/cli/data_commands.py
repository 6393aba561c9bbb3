"""Commands that write time series to zarr."""

from typing import Annotated, Any

import typer

import dask_cgp as cgp
from dask_cgp.cli import flags
from dask_cgp.cli.fit_flags import with_reading_flags
from dask_cgp.cli.messages import say
from dask_cgp.errors import counted
from dask_cgp.io.locations import Location
from dask_cgp.io.output import Output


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


@with_reading_flags
def convert(
    source: flags.Input, output: flags.Output, overwrite: flags.Overwrite = False, **reading: Any
) -> None:
    """Copy time series into a zarr store that is chunked for fitting."""
    array = cgp.convert(source, output, overwrite=overwrite, **reading)
    sizes = " x ".join(f"{size:,} {dim}" for dim, size in array.sizes.items())
    say(f"Wrote {sizes} to {Location.of(output)}")
