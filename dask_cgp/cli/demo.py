"""`dask-cgp demo`."""

import tempfile
from contextlib import ExitStack
from importlib.util import find_spec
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
        typer.Argument(metavar="[FOLDER]", help="Keep the stores, and a report, here."),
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
        scores = cgp.score(cgp.load(result), cgp.load(truth), fdr=FDR)
        if folder and find_spec("matplotlib"):
            cgp.report(cgp.load(result), f"{folder}/report.html", data=series, overwrite=overwrite)
            say(f"{'Report':<11}{folder}/report.html")
    say("")
    print(
        f"Recovered {1 - scores['miss_rate']:.0%} of the true edges. Of the {scores['edges']:,} "
        f"found at a false discovery rate of {FDR:.0%}, {scores['false_share']:.1%} are false."
    )
