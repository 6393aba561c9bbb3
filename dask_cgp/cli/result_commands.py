"""Commands that read a stored result."""

import sys
from typing import Annotated

import typer

import dask_cgp as cgp
from dask_cgp.analysis.summary import summarise
from dask_cgp.cli import flags
from dask_cgp.cli.messages import say_table
from dask_cgp.io.csv_output import write_csv


def edges(
    result: flags.Result,
    fdr: Annotated[
        float | None, typer.Option(help="List only the edges found at this false discovery rate.")
    ] = None,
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
