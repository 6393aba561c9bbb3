"""`dask-cgp demo`."""

import tempfile
from contextlib import ExitStack
from typing import Annotated

import typer

import dask_cgp as cgp
from dask_cgp.analysis.summary import FDR
from dask_cgp.cli import data_commands, fit_command, flags
from dask_cgp.cli.messages import say

NODES, STEPS, LAGS = 300, 3000, 3


def demo(
    folder: Annotated[
        str | None,
        typer.Argument(metavar="[FOLDER]", help="Keep the stores here, not in a temporary folder."),
    ] = None,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Simulate a process, fit it from zarr to zarr, and compare with the true graph."""
    with ExitStack() as stack:
        place = folder or stack.enter_context(tempfile.TemporaryDirectory(prefix="dask-cgp-"))
        series, truth, result = (f"{place}/{name}.zarr" for name in ("series", "truth", "result"))
        data_commands.simulate(series, "kr", NODES, STEPS, LAGS, truth=truth, overwrite=overwrite)
        say("")
        fit_command.fit(series, result, lags=LAGS, workers=workers, overwrite=overwrite)
        found, true = (
            set(zip(table["source"], table["target"], strict=True))
            for table in (cgp.edges(cgp.load(result), FDR), cgp.edges(cgp.load(truth)))
        )
    say("")
    print(
        f"At a false discovery rate of {FDR:.0%}, recovered {len(found & true):,} of the "
        f"{len(true):,} true edges ({len(found & true) / len(true):.0%}); {len(found - true):,} "
        f"of the {len(found):,} reported are false."
    )
