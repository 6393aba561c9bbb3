"""The commands. Each calls a public function, and says what came of it.

Each imports what it needs, so that --help does not wait for xarray and zarr.
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from pathlib import PurePath
from time import perf_counter
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import typer

import dask_cgp as cgp
from dask_cgp.cli import flags
from dask_cgp.cli.messages import as_json, say
from dask_cgp.clusters import cluster, waiting
from dask_cgp.errors import InputError, aligned, counted, printable
from dask_cgp.keywords import GraphName
from dask_cgp.options import FitOptions, ReadOptions
from dask_cgp.progress import showing_progress

if TYPE_CHECKING:
    from dask_cgp.io.locations import Location

DEMO_NODES, DEMO_STEPS, DEMO_LAGS = 300, 3000, 3
WINDOW_NAME = "from-{:09d}.zarr"  # by its first step


@flags.with_fit_flags
def fit(
    source: flags.Input,
    output: flags.Output,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    checkpoint: flags.Checkpoint = None,
    scheduler: flags.Scheduler = None,
    connect_timeout: flags.ConnectTimeout = None,
    worker_timeout: flags.WorkerTimeout = None,
    like: flags.Like = None,
    report: Annotated[
        str | None, typer.Option(metavar="FILE.html", help="Also write a page to explore.")
    ] = None,
    overwrite: flags.Overwrite = False,
    **options: Any,
) -> None:
    """Fit a graph to time series, and store it as zarr."""
    from dask_cgp.io.locations import Location
    from dask_cgp.io.results import check_destination

    started = perf_counter()
    # A bad option should not wait for a cluster to start.
    settings = FitOptions.named(**options) if like is None else ReadOptions.among(options)
    destination, data = Location.of(output), Location.of_input(source, settings)
    check_destination(destination, overwrite, [data, *map(Location.of, filter(None, [checkpoint]))])
    if report is not None:
        _check_page(Location.of(report), overwrite, [data, destination])
    earlier = None if like is None else cgp.load(like)
    with waiting(connect_timeout, worker_timeout), cluster(workers, scheduler, memory_limit):
        model = cgp.fit(data, like=earlier, checkpoint=checkpoint, **options)
    cgp.save(model, output, overwrite=overwrite)
    saved = "Saved", f"{destination} ({perf_counter() - started:.1f} s)"
    print(aligned([*cgp.summary(model).lines, saved]), file=sys.stderr)
    if report is not None:
        reading = {name: options[name] for name in options.keys() & flags.READING_FLAGS}
        # The fit has warned of these data already, and the page repeats what it finds.
        with warnings.catch_warnings(action="ignore", category=cgp.FitWarning):
            cgp.report(model, report, data=data, overwrite=overwrite, **reading)
        say(aligned([("Report", str(Location.of(report)))]))


def _check_page(page: "Location", overwrite: bool, stores: list["Location"]) -> None:
    """Refuse now a report that could not be written once the fit is done."""
    from dask_cgp.io.output import check_file, check_parents

    if not page.path.lower().endswith((".html", ".htm")):
        raise InputError(f"--report takes the name of an .html file, not {page}.")
    if inside := [store for store in stores if store.contains(page)]:
        raise InputError(f"The report {page} would lie in {inside[0]}. Write beside it.")
    check_file(page, overwrite)
    if page.is_local:
        check_parents(page)


@flags.with_fit_flags
def windows(
    source: flags.Input,
    folder: Annotated[str, typer.Argument(metavar="FOLDER", help="Gets a result per window.")],
    size: Annotated[int, typer.Option(help="The steps in a window.")],
    step: Annotated[
        int | None, typer.Option(help="How far each starts after the last. Default: the size.")
    ] = None,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
    connect_timeout: flags.ConnectTimeout = None,
    worker_timeout: flags.WorkerTimeout = None,
    like: flags.Like = None,
    **options: Any,
) -> None:
    """Fit moving windows, store each as zarr, and list them as CSV."""
    import pandas as pd

    from dask_cgp.analysis.summary import usual_fdr
    from dask_cgp.io.csv_output import write_csv
    from dask_cgp.io.locations import Location
    from dask_cgp.io.results import check_destination

    settings = FitOptions.named(**options) if like is None else ReadOptions.among(options)
    root, data = Location.of(folder), Location.of_input(source, settings)
    if root.exists() and root.files():  # Windows of two runs must not mix.
        raise InputError(f"{root} is not empty. Name a new folder.")
    check_destination(root.inner(WINDOW_NAME.format(0)), False, [data])
    earlier, rows = None if like is None else cgp.load(like), []
    with waiting(connect_timeout, worker_timeout), cluster(workers, scheduler, memory_limit):
        models = cgp.fit_windows(data, size=size, step=step, like=earlier, **options)
    for model in models:
        cgp.save(model, place := root.inner(WINDOW_NAME.format(model.attrs["window"]["first"])))
        found = len(cgp.edges(model, usual_fdr(model)))
        rows.append(model.attrs["window"] | {"edges": found, "result": str(place)})
    write_csv(pd.DataFrame(rows), sys.stdout)


@flags.with_fit_flags
def plan(
    source: flags.Input,
    workers: flags.Workers = None,
    memory_limit: flags.MemoryLimit = None,
    scheduler: flags.Scheduler = None,
    connect_timeout: flags.ConnectTimeout = None,
    worker_timeout: flags.WorkerTimeout = None,
    **options: Any,
) -> None:
    """Say how a fit would run, and what it would cost. No value is read and no worker started."""
    with waiting(connect_timeout, worker_timeout), cluster(None, scheduler):
        print(cgp.plan(source, workers=workers, memory_limit=memory_limit, **options))


def edges(
    result: flags.Result,
    fdr: flags.Fdr = None,
    top: flags.Top = None,
    raw_names: Annotated[
        bool,
        typer.Option(
            "--raw-names", help="Put no apostrophe before names that a spreadsheet would run."
        ),
    ] = False,
    details: Annotated[
        bool,
        typer.Option("--details", help="Add each edge's delay, estimate, interval and doubts."),
    ] = False,
    firm: Annotated[bool, typer.Option("--firm", help="Keep only edges with no doubt.")] = False,
    sort: Annotated[
        str, typer.Option(help="weight, in the data's units; or strength, which has none.")
    ] = "weight",
) -> None:
    """Print a result's edges as CSV, largest first."""
    from dask_cgp.analysis.firm_edges import passing_in_words
    from dask_cgp.io.csv_output import write_csv
    from dask_cgp.stored import StoredModel

    model, key = cgp.load(result), cast(Literal["weight", "strength"], sort)  # `edges` checks it.
    table = cgp.edges(model, fdr, details=details, firm=firm, sort=key)[:top]
    if details:
        table = table.assign(
            stand_ins=[
                json.dumps(own, ensure_ascii=False, default=str) for own in table["stand_ins"]
            ]
        )
    write_csv(table, sys.stdout, guard_formulas=not raw_names)
    if StoredModel(model).has_tests and not firm:
        doubts = cgp.edges(model, fdr, details=True, sort=key)["doubt"][:top]
        say(passing_in_words(doubts.to_numpy()))


def info(result: flags.Result) -> None:
    """Check that a result is whole, and summarise it."""
    model = cgp.load(result)
    attrs = model.attrs
    written = f"dask-cgp {attrs['package_version']}, format version {attrs['format_version']}"
    print(aligned([*cgp.summary(model).lines, ("Written by", written)]))


def export(
    result: flags.Result,
    output: Annotated[
        str, typer.Argument(metavar="FILE", help="Ends in .csv, .parquet or .graphml.")
    ],
    fdr: flags.Fdr = None,
    overwrite: flags.Overwrite = False,
    firm: Annotated[
        bool, typer.Option("--firm", help="Keep only the edges with no doubt.")
    ] = False,
) -> None:
    """Write a result's graph for other tools."""
    cgp.export(cgp.load(result), output, fdr=fdr, firm=firm, overwrite=overwrite)
    say(f"Wrote {output}")


@flags.with_reading_flags
def report(
    result: flags.Result,
    output: Annotated[
        str | None, typer.Option(metavar="FILE", help="Default: RESULT's name with .html, here.")
    ] = None,
    data: Annotated[
        str | None,
        typer.Option(metavar="INPUT", help="Add same-step links and residual tests from these."),
    ] = None,
    overwrite: flags.Overwrite = False,
    **reading: Any,
) -> None:
    """Write a page on which to explore a result. It is one file, and needs no network."""
    from dask_cgp.io.locations import Location

    output = output or f"{PurePath(Location.of(result).path).stem}.html"
    cgp.report(cgp.load(result), output, data=data, overwrite=overwrite, **reading)
    say(f"Wrote {output}")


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
    from dask_cgp.io.locations import Location
    from dask_cgp.io.output import Output

    destination = Output(Location.of(output), "series", overwrite)
    destination.check()
    if truth is not None:
        Output(Location.of(truth), "result", overwrite).check([destination.location])
    name = cast(GraphName, graph)  # `simulate` checks it, and names the choices.
    _, model = cgp.simulate(
        name, nodes=nodes, steps=steps, lags=lags, seed=seed, store=output, overwrite=overwrite
    )
    say(f"Wrote {counted(steps, 'step')} of {counted(nodes, 'node')} to {destination.location}")
    if truth is not None:
        cgp.save(model, truth, overwrite=overwrite)
        say(f"Wrote the true model to {Location.of(truth)}")


@flags.with_reading_flags
def convert(
    source: flags.Input, output: flags.Output, overwrite: flags.Overwrite = False, **reading: Any
) -> None:
    """Copy time series into a zarr store that is chunked for fitting."""
    from dask_cgp.io.locations import Location

    array = cgp.convert(source, output, overwrite=overwrite, **reading)
    sizes = " x ".join(f"{size:,} {dim}" for dim, size in array.sizes.items())
    say(f"Read {array.attrs['input']}")
    say(f"Wrote {sizes} to {Location.of(output)}")


def run(
    job: Annotated[str, typer.Argument(metavar="JOB.toml", help="The job file.")],
    json_logs: Annotated[
        bool, typer.Option("--json-logs", help="Write each message as a line of JSON.")
    ] = False,
) -> None:
    """Run a scheduled job: fit what is new, publish it, and print a summary as JSON."""
    as_json.set(json_logs)
    with showing_progress(False) if json_logs else nullcontext():
        summary = cgp.run(job)
    if summary["status"] == "unchanged":
        say("No new data and the same options, so nothing was done.")
    elif summary["status"] == "superseded":
        say("A run on the same or later data finished first, so this result was not published.")
    else:
        how = f"a full fit, as {summary['reason']}" if summary["reason"] else "an update"
        say(f"Published {summary['result']} after {how}.")
        for line in _findings(summary):
            say(line)
    print(json.dumps(summary))


def _findings(summary: dict[str, Any]) -> Iterator[str]:
    """Say what a published run found that is worth a look, incidents first."""
    incidents = summary.get("incidents") or []
    for own in incidents:
        yield (
            f"Incident from {own['start']} to {own['end']}: {own['kind']} at "
            f"{printable(own['origin'])}, which reached {counted(own['node_count'], 'node')}."
        )
    if (moved := summary["changes"]) and summary["fdr"] is not None:
        yield f"{counted(moved['beyond_chance'], 'edge')} changed beyond chance."


def demo(
    folder: Annotated[
        str | None,
        typer.Argument(metavar="[FOLDER]", help="Keep the stores, and a report, here."),
    ] = None,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Simulate a process, fit it from zarr to zarr, and compare with the true graph."""
    from dask_cgp.analysis.summary import FDR

    with ExitStack() as stack:
        place = folder or stack.enter_context(tempfile.TemporaryDirectory(prefix="dask-cgp-"))
        series, truth, result = (f"{place}/{name}.zarr" for name in ("series", "truth", "result"))
        simulate(series, "kr", DEMO_NODES, DEMO_STEPS, DEMO_LAGS, truth=truth, overwrite=overwrite)
        say("")
        fit(series, result, lags=DEMO_LAGS, workers=workers, overwrite=overwrite)
        scores = cgp.score(cgp.load(result), cgp.load(truth), fdr=FDR)
        if folder:
            cgp.report(cgp.load(result), f"{folder}/report.html", data=series, overwrite=overwrite)
            say(f"{'Report':<11}{folder}/report.html")
    say("")
    print(
        f"Recovered {1 - scores['miss_rate']:.0%} of the true edges. Of the {scores['edges']:,} "
        f"found at a false discovery rate of {FDR:.0%}, {scores['false_share']:.1%} are false."
    )


# In the order that --help lists them.
COMMANDS = fit, windows, plan, edges, info, report, export, simulate, convert, run, demo
