"""Arguments that several commands share."""

from typing import Annotated

import typer

CLUSTER = "Where to run"

Input = Annotated[
    str,
    typer.Argument(metavar="INPUT", help="zarr, NetCDF (or a quoted glob), CSV, Parquet or Excel."),
]
Result = Annotated[str, typer.Argument(metavar="RESULT", help="A store written by `fit`.")]
Output = Annotated[str, typer.Argument(metavar="OUTPUT", help="The zarr store to write.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace what this command wrote there before.")
]
Fdr = Annotated[
    float | None, typer.Option(help="Keep only the edges found at this false discovery rate.")
]
Workers = Annotated[
    int | None,
    typer.Option(min=1, help="Start this many local worker processes.", rich_help_panel=CLUSTER),
]
MemoryLimit = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help="Of each of --workers, such as 4GiB.", rich_help_panel=CLUSTER
    ),
]
Checkpoint = Annotated[
    str | None,
    typer.Option(
        metavar="URL", help="Keep work here, and resume from it.", rich_help_panel=CLUSTER
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Join a running Dask cluster.", rich_help_panel=CLUSTER),
]


def word_or_number(text: str) -> str | int | float | None:
    """Read a flag that takes either. The options' own check judges the value.

    >>> [word_or_number(text) for text in ("auto", "None", "4", "1e-2")]
    ['auto', None, 4, 0.01]
    """
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None if text.lower() == "none" else text.lower()
