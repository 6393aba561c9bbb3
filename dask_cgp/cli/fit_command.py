"""`dask-cgp fit`."""

from time import perf_counter
from typing import Annotated, Any

import typer

import dask_cgp as cgp
from dask_cgp.analysis.summary import summarise
from dask_cgp.cli import flags
from dask_cgp.cli.cluster import cluster
from dask_cgp.cli.messages import say_table
from dask_cgp.io.locations import Location
from dask_cgp.io.output import Output
from dask_cgp.options import METHODS, FitOptions


def _model_flag(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Model")


def fit(
    source: flags.Input,
    output: flags.Output,
    lags: Annotated[int, _model_flag("How many past steps act on the present.")] = FitOptions.lags,
    method: Annotated[
        str, _model_flag(f"One of: {', '.join(METHODS)}.", "NAME")
    ] = FitOptions.method,
    lambda1: Annotated[str, _model_flag("Penalty on the graph.", "NUMBER|auto")] = "auto",
    lambda2: Annotated[
        str, _model_flag("Penalty on the filter coefficients.", "NUMBER|auto")
    ] = "auto",
    detrend: Annotated[
        str, _model_flag("Trend to remove: constant, none or a degree.", "TREND")
    ] = "constant",
    standardize: Annotated[bool, _model_flag("Fit on series of unit variance.")] = True,
    tol: Annotated[
        float, _model_flag("Optimality violation allowed, over lambda1.")
    ] = FitOptions.tol,
    variable: flags.Variable = None,
    time: flags.Time = None,
    trial: flags.Trial = None,
    max_gap: Annotated[
        int, typer.Option(help="Longest hole to interpolate, in steps.", rich_help_panel=flags.DATA)
    ] = FitOptions.max_gap,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Fit a graph to time series, and store it as zarr."""
    started = perf_counter()
    options: dict[str, Any] = {
        "lags": lags,
        "method": method,
        "lambda1": flags.word_or_number(lambda1),
        "lambda2": flags.word_or_number(lambda2),
        "detrend": flags.word_or_number(detrend),
        "standardize": standardize,
        "tol": tol,
        "variable": variable,
        "time": time,
        "trial": trial,
        "max_gap": max_gap,
    }
    FitOptions(**options)  # A bad option should not wait for a cluster to start.
    destination = Location.of(output)
    Output(destination, "result", overwrite).check([Location.of(source)])
    with cluster(workers, scheduler):
        model = cgp.fit(source, **options)
    cgp.save(model, output, overwrite=overwrite)
    say_table([*summarise(model), ("Saved", f"{destination} ({perf_counter() - started:.1f} s)")])
