"""Commands that read a stored result."""

import sys
from pathlib import PurePath
from typing import Annotated, Any

import typer

import dask_cgp as cgp
from dask_cgp.analysis.summary import summarise
from dask_cgp.cli import flags
from dask_cgp.cli.fit_flags import with_reading_flags
from dask_cgp.cli.messages import say, say_table
from dask_cgp.io.csv_output import write_csv
from dask_cgp.io.locations import Location
from dask_cgp.options import ReadOptions


def edges(
    result: flags.Result,
    fdr: flags.Fdr = None,
    top: Annotated[int | None, typer.Option(min=0, help="List only this many.")] = None,
    raw_names: Annotated[
        bool,
        typer.Option(
            "--raw-names", help="Put no apostrophe before names that a spreadsheet would run."
        ),
    ] = False,
) -> None:
    """Print a result's edges as CSV, strongest first."""
    write_csv(cgp.edges(cgp.load(result), fdr)[:top], sys.stdout, guard_formulas=not raw_names)


def info(result: flags.Result) -> None:
    """Check that a result is whole, and summarise it."""
    model = cgp.load(result)
    attrs = model.attrs
    written = f"dask-cgp {attrs['package_version']}, format version {attrs['format_version']}"
    say_table([*summarise(model), ("Written by", written)], sys.stdout)


def export(
    result: flags.Result,
    output: Annotated[
        str, typer.Argument(metavar="FILE", help="Ends in .csv, .parquet or .graphml.")
    ],
    fdr: flags.Fdr = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write a result's graph for other tools."""
    cgp.export(cgp.load(result), output, fdr=fdr, overwrite=overwrite)
    say(f"Wrote {output}")


@with_reading_flags
def forecast(
    result: flags.Result,
    source: flags.Input,
    steps: Annotated[int, typer.Option(help="How many steps to look ahead.")] = 7,
    level: Annotated[float, typer.Option(help="The chance that the interval holds.")] = 0.95,
    **reading: Any,
) -> None:
    """Print a forecast from the end of the input as CSV, a row for each step and node."""
    given = {name: value for name, value in reading.items() if value != getattr(ReadOptions, name)}
    bands = cgp.forecast(cgp.load(result), source, steps=steps, level=level, **given)
    write_csv(
        bands.reset_coords(drop=True).to_dataframe(bands["mean"].dims).reset_index(), sys.stdout
    )


def report(
    result: flags.Result,
    output: Annotated[
        str | None, typer.Option(metavar="FILE", help="Default: RESULT's name with .html, here.")
    ] = None,
    data: Annotated[
        str | None, typer.Option(metavar="INPUT", help="Also test the residuals on these data.")
    ] = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write one HTML page about a result, which needs no network to read."""
    output = output or f"{PurePath(Location.of(result).path).stem}.html"
    cgp.report(cgp.load(result), output, data=data, overwrite=overwrite)
    say(f"Wrote {output}")
