"""The commands that put a stored model to work on data, and print the answer as CSV."""

import json
from typing import Annotated, Any

import typer

import dask_cgp as cgp
from dask_cgp.cli import flags
from dask_cgp.cli.messages import say
from dask_cgp.cli.questions import print_long, print_table
from dask_cgp.errors import InputError, counted

Time = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="A time as the input has it; or, if it has none, a position from 0."
    ),
]


@flags.with_reading_flags
def forecast(
    result: flags.Result,
    source: flags.Input,
    steps: flags.Horizon = 7,
    level: flags.Level = 0.95,
    given: Annotated[
        str | None, typer.Option(metavar="FILE", help="A table of future values that are known.")
    ] = None,
    hold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NODE=VALUE",
            help="What if this node were set to a value, or to one for each step, with commas "
            "between? Repeat it for more nodes, or name a table.",
        ),
    ] = None,
    **reading: Any,
) -> None:
    """Print a forecast from the end of the input as CSV, a row for each step and node."""
    said = {"given": given, "hold": _held_values(hold)}
    print_long(cgp.forecast(cgp.load(result), source, steps=steps, level=level, **said, **reading))


def _held_values(texts: list[str] | None) -> Any:
    if not texts or (len(texts) == 1 and "=" not in texts[0]):
        return texts[0] if texts else None
    pairs = [text.rpartition("=")[::2] for text in texts]
    try:
        return {node.strip(): [float(own) for own in values.split(",")] for node, values in pairs}
    except ValueError:
        raise InputError(
            "Write --hold as NODE=2.5, or NODE=1,2,3 with a value for each step."
        ) from None


@flags.with_reading_flags
def fill_gaps(
    result: flags.Result,
    source: flags.Input,
    level: flags.Level = 0.95,
    output: Annotated[
        str | None,
        typer.Option(metavar="STORE", help="Write the whole filled series to this zarr store."),
    ] = None,
    overwrite: flags.Overwrite = False,
    **reading: Any,
) -> None:
    """Fill the input's missing values. Print a row for each, with its interval."""
    from dask_cgp.io.csv_output import long_table

    bands = cgp.fill_gaps(cgp.load(result), source, level=level, **reading)
    if output is None:
        table = long_table(bands)
        print_table(table[table["lower"] != table["upper"]])
    else:
        cgp.convert(bands["mean"], output, overwrite=overwrite)
        say(f"Wrote {output}")


@flags.with_reading_flags
def anomalies(
    result: flags.Result,
    source: flags.Input,
    start: Time = None,
    rate: Annotated[
        float, typer.Option(help="The false alarms to expect for each step, over all nodes.")
    ] = 0.004,
    **reading: Any,
) -> None:
    """The incidents in the input, from --start on, each with its origin."""
    table = cgp.anomalies(cgp.load(result), source, start=start, rate=rate, **reading)
    steps = table.attrs["steps"]
    say(
        f"{counted(len(table), 'incident')} in {counted(steps, 'step')}. "
        f"Chance alone gives about {rate * steps:.2g}."
    )
    print_table(_with_lists_as_json(table, "nodes"))


@flags.with_reading_flags
def root_causes(
    result: flags.Result,
    source: flags.Input,
    start: Time = None,
    end: Time = None,
    top: flags.Top = None,
    **reading: Any,
) -> None:
    """The likeliest origins of what happened from --start to --end, and how it spread."""
    table = cgp.root_causes(cgp.load(result), source, start=start, end=end, **reading)
    print_table(_with_lists_as_json(table[:top], "path", "reached"))


def _with_lists_as_json(table: Any, *columns: str) -> Any:
    """A name may hold any separator, and JSON keeps the names apart."""
    return table.assign(
        **{
            column: [json.dumps(own, ensure_ascii=False, default=str) for own in table[column]]
            for column in columns
        }
    )


OPERATIONS = forecast, fill_gaps, anomalies, root_causes
