"""The commands' shared arguments, and the options of `fit` as flags."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Annotated, Any

import typer

from dask_cgp import domains
from dask_cgp.domains import TRANSFORM_CODES, word_or_number
from dask_cgp.options import CLUSTER, MODEL, EstimatorOptions, FitOptions, Option, ReadOptions

Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT",
        help="zarr, Icechunk, NetCDF, a table, or a folder or quoted glob of files.",
    ),
]
Result = Annotated[str, typer.Argument(metavar="RESULT", help="A store written by `fit`.")]
Output = Annotated[
    str,
    typer.Argument(metavar="OUTPUT", help="The zarr store to write; a result may be a .nc file."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace what this command wrote there before.")
]
Fdr = Annotated[
    float | None, typer.Option(help="Keep only the edges found at this false discovery rate.")
]
Top = Annotated[int | None, typer.Option(min=0, help="List only this many.")]
Horizon = Annotated[int, typer.Option(help="How many steps to look ahead.")]
Level = Annotated[float, typer.Option(help="The chance that the interval holds.")]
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
ConnectTimeout = Annotated[
    str | None,
    typer.Option(
        metavar="15s", help="How long to wait for the scheduler.", rich_help_panel=CLUSTER
    ),
]
WorkerTimeout = Annotated[
    str | None,
    typer.Option(metavar="10m", help="How long to wait for a worker.", rich_help_panel=CLUSTER),
]
Like = Annotated[
    str | None,
    typer.Option(
        metavar="RESULT", help="Fit with all that this model chose.", rich_help_panel=MODEL
    ),
]


def _parameter(name: str, option: Option) -> inspect.Parameter:
    domain = option.domain
    flag = typer.Option(help=option.help, metavar=domain.metavar, rich_help_panel=option.panel)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=getattr(FitOptions, name),
        annotation=Annotated[domain.flag_type, flag],
    )


def _transforms(text: str, spelling: ReadOptions) -> Any:
    # Unlike pathlib's, this test does not fail on text that is too long for a file's name.
    if text not in (*TRANSFORM_CODES, "none") and os.path.isfile(text):  # noqa: PTH113
        from dask_cgp.io.transform_files import read_transforms

        pairs = read_transforms(text, spelling)
    elif "=" in text:
        pairs = [part.rpartition("=")[::2] for part in text.split(",")]
    else:
        return word_or_number(text)
    return {node.strip(): word_or_number(name.strip()) for node, name in pairs}


def _read_edges(path: str, spelling: ReadOptions) -> Any:
    from dask_cgp.io.edge_files import read_edges

    return read_edges(path, spelling)


_FILE_READERS = {domains.EDGES: _read_edges, domains.TRANSFORMS: _transforms}
READING_FLAGS = ReadOptions.declared(lambda option: option.help)
# The options that users need most come first in --help.
FIT_FLAGS = dict(
    sorted(
        FitOptions.declared(lambda option: option.help).items(),
        key=lambda item: (item[0] in READING_FLAGS, hasattr(EstimatorOptions, item[0])),
    )
)


def _with_flags(flags: dict[str, Option], command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's `**options` into one flag for each."""

    @functools.wraps(command)
    def flagged(*arguments: Any, **given: Any) -> None:
        spelling = ReadOptions(decimal=given.get("decimal"), encoding=given.get("encoding"))
        for name, option in flags.items():
            value, read_file = given.get(name), _FILE_READERS.get(option.domain)
            if read_file and isinstance(value, str):
                given[name] = read_file(value, spelling)
            elif option.domain.read and isinstance(value, str | list):
                given[name] = option.domain.read(value)
        command(*arguments, **given)

    *own, _ = inspect.signature(command).parameters.values()
    parameters = [*own, *(_parameter(name, option) for name, option in flags.items())]
    flagged.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return flagged


with_fit_flags = functools.partial(_with_flags, FIT_FLAGS)
with_reading_flags = functools.partial(_with_flags, READING_FLAGS)
