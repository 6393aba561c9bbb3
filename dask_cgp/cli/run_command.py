"""`dask-cgp run`."""

import json
from contextlib import nullcontext
from typing import Annotated

import typer

import dask_cgp as cgp
from dask_cgp.cli import messages
from dask_cgp.progress import showing_progress


def run(
    job: Annotated[str, typer.Argument(metavar="JOB.toml", help="The job file.")],
    json_logs: Annotated[
        bool, typer.Option("--json-logs", help="Write each message as a line of JSON.")
    ] = False,
) -> None:
    """Run a scheduled job: fit what is new, publish it, and print a summary as JSON."""
    messages.as_json.set(json_logs)
    with showing_progress(False) if json_logs else nullcontext():
        summary = cgp.run(job)
    if summary["status"] == "unchanged":
        messages.say("No new data and the same options, so nothing was done.")
    elif summary["status"] == "superseded":
        messages.say("A run on later data finished first, so this result was not published.")
    else:
        how = f"a full fit, as {summary['reason']}" if summary["reason"] else "an update"
        messages.say(f"Published {summary['result']} after {how}.")
    print(json.dumps(summary))
