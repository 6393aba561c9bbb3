"""The commands that ask a further question of stored models, and print the answer as CSV."""

import sys
from typing import Annotated, Any

import typer

import dask_cgp as cgp
from dask_cgp.cli import flags
from dask_cgp.cli.messages import say

Rate = Annotated[float, typer.Option(help="The false discovery rate.")]


def _print(table: Any) -> None:
    from dask_cgp.io.csv_output import write_csv

    write_csv(table, sys.stdout)


def _print_long(values: Any) -> None:
    """Print a Dataset with a row for each combination of its dimensions."""
    dims = next(iter(values.values())).dims
    _print(values.reset_coords(drop=True).to_dataframe(dims).reset_index())


def choices(result: flags.Result) -> None:
    """Every decision that was left to the fit, its rivals' scores, and what overrules it."""
    from dask_cgp.analysis.decisions import in_words

    _print(in_words(cgp.choices(cgp.load(result))))


def drivers(result: flags.Result) -> None:
    """The effect of each outside driver on each node, by lag, with its standard error."""
    _print(cgp.driver_effects(cgp.load(result)))


@flags.with_reading_flags
def links(
    result: flags.Result,
    source: flags.Input,
    fdr: Rate = 0.05,
    top: flags.Top = None,
    **reading: Any,
) -> None:
    """The pairs that are linked within one step, strongest first."""
    _print(cgp.same_step_links(cgp.load(result), source, fdr=fdr, **reading)[:top])


@flags.with_reading_flags
def connectedness(
    result: flags.Result,
    source: flags.Input,
    steps: flags.Horizon = 10,
    pairs: Annotated[
        bool, typer.Option("--pairs", help="List each pair's share, and not each node's sums.")
    ] = False,
    **reading: Any,
) -> None:
    """What each node gives to and takes from the others' forecast errors, in percent."""
    found = cgp.connectedness(cgp.load(result), source, steps=steps, **reading)
    say(f"Total connectedness is {found['total'].item():.2f}%.")
    _print_long(found[["share"] if pairs else ["to", "from_", "net"]])


def response(
    result: flags.Result,
    node: Annotated[str, typer.Argument(metavar="NODE", help="The node to shock by one unit.")],
    steps: flags.Horizon = 10,
    level: flags.Level = 0.95,
) -> None:
    """Who is affected by a shock to one node, and when, with intervals."""
    _print_long(cgp.impulse_response(cgp.load(result), node, steps=steps, level=level))


def coherence(
    result: flags.Result,
    fdr: flags.Fdr = None,
    frequencies: Annotated[int, typer.Option(help="How many, up to half a cycle a step.")] = 65,
) -> None:
    """How strongly each edge acts at each frequency."""
    found = cgp.directed_coherence(cgp.load(result), fdr=fdr, frequencies=frequencies)
    say(f"Frequencies are in {found['frequency'].attrs['units']}.")
    _print(found.to_dataframe().reset_index()[["source", "target", "frequency", found.name]])


def compare(
    first: Annotated[str, typer.Argument(metavar="RESULT_A", help="A store written by `fit`.")],
    second: Annotated[str, typer.Argument(metavar="RESULT_B", help="Another, of separate data.")],
    fdr: Rate = 0.05,
) -> None:
    """The edges whose weights differ between two results, surest first."""
    _print(cgp.compare(cgp.load(first), cgp.load(second), fdr=fdr))


QUESTIONS = choices, drivers, links, connectedness, response, coherence, compare
