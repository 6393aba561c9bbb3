"""Dispatch to a command, and turn what goes wrong into a message and an exit code."""

import functools
import inspect
import io
import logging
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from dask_cgp import FitWarning, InputError, __version__
from dask_cgp.cli.commands import COMMANDS
from dask_cgp.cli.flags import FIT_FLAGS
from dask_cgp.cli.messages import as_json, say
from dask_cgp.cli.operations import OPERATIONS
from dask_cgp.cli.questions import QUESTIONS
from dask_cgp.cli.stopping import stopping_on_signals
from dask_cgp.progress import showing_progress
from dask_cgp.redaction import redact

Debug = Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dask-cgp {__version__}")
        raise typer.Exit


@app.callback()
def _before_command(
    context: typer.Context,
    debug: Debug = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Find the sparse, directed graph of which time series drives which."""
    context.obj = debug


def _register(command: Callable[..., None], panel: str | None = None) -> None:
    """Add a command, with `--debug` and the handling that all of them share."""

    @functools.wraps(command)
    def guarded(context: typer.Context, debug: bool, **arguments: Any) -> None:
        as_json.set(False)
        # An option that was not typed is left out, so that a stored model's own can stand in.
        for name in arguments.keys() & FIT_FLAGS:
            if (source := context.get_parameter_source(name)) and source.name == "DEFAULT":
                del arguments[name]
        try:
            with warnings.catch_warnings(), showing_progress(True):
                warnings.simplefilter("always", FitWarning)
                warnings.showwarning = lambda message, *_, **__: say(str(message), level="warning")
                command(**arguments)
        except BrokenPipeError:  # As in `dask-cgp edges RESULT | head`; typer ends quietly.
            raise
        except KeyboardInterrupt as stop:
            say("Stopped.")
            raise typer.Exit(128 + (stop.args or [signal.SIGINT])[0]) from None
        except Exception as error:
            raise typer.Exit(_report(error, debug or context.obj)) from None

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        *inspect.signature(command).parameters.values(),
        inspect.Parameter("context", keyword, annotation=typer.Context),
        inspect.Parameter("debug", keyword, default=False, annotation=Debug),
    ]
    guarded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    guarded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(rich_help_panel=panel)(guarded)


def _report(error: Exception, debug: bool) -> int:
    if debug:
        print(redact("".join(traceback.format_exception(error))), file=sys.stderr)
    if isinstance(error, InputError):
        say(str(error), level="error")
        return 2
    cause = str(error).partition("\n")[0]
    say(
        f"{type(error).__name__}: {cause}" + ("" if debug else " (--debug shows where)"),
        level="error",
    )
    return 1


for _command in COMMANDS:
    _register(_command)
for _command in OPERATIONS:
    _register(_command, "A model at work, answered as CSV")
for _command in QUESTIONS:
    _register(_command, "Further questions, answered as CSV")


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop asyncio's report of the timer in Dask's `BatchedSend`, and nothing else.

    A client that closes just as that timer fires never reads its harmless TimeoutError. The report
    comes on exit, as plain text, so it would follow the last JSON line of a job's log.
    """
    error = record.exc_info and record.exc_info[1]
    is_timer = isinstance(error, TimeoutError) and error.args == ("Timeout",)
    return not (is_timer and record.getMessage().startswith("Future exception was never retrieved"))


def main() -> None:
    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names must survive an ASCII locale.
        sys.stdout.reconfigure(encoding="utf-8")
    with stopping_on_signals():
        app(prog_name="dask-cgp")
