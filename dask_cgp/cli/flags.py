"""The commands' shared arguments, and the options of `fit` as flags."""

import functools
import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from dask_cgp.options import CHOICES, TRANSFORM_CODES, FitOptions, ReadOptions

MODEL, PENALTIES, KNOWN = "Model", "Penalties", "What you know of the graph"
INPUT, DATA = "Reading the input, where it does not explain itself", "Preparation"
CLUSTER = "Where to run"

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


@dataclass(frozen=True)
class Flag:
    panel: str
    help: str
    kind: Any = str
    metavar: str | None = None
    read: Callable[[Any], Any] | None = None  # from the flag's text to the option's value
    read_file: Callable[[str, ReadOptions], Any] | None = None  # the same, where it names a file

    def parameter(self, name: str) -> inspect.Parameter:
        option = typer.Option(help=self.help, metavar=self.metavar, rich_help_panel=self.panel)
        return inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=getattr(FitOptions, name),
            annotation=Annotated[self.kind, option],
        )


def _number_or_auto(panel: str, text: str) -> Flag:
    return Flag(panel, text, metavar="NUMBER|auto", read=word_or_number)


def _lags(text: str) -> Flag:
    return Flag(MODEL, text, metavar="auto|8|24,168", read=_one_or_several)


def _yes_or_no(text: str) -> Any:
    return {"yes": True, "no": False}.get(text, text)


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


def _one_or_several(text: str) -> Any:
    """Read a word, a number, or numbers with commas. "24," is a list of one."""
    return _numbers(text.rstrip(",")) if "," in text else word_or_number(text)


def _read_edges(path: str, spelling: ReadOptions) -> Any:
    from dask_cgp.io.edge_files import read_edges

    return read_edges(path, spelling)


def _edge_file(text: str) -> Flag:
    return Flag(
        KNOWN, f"{text}: a CSV file of source and target.", metavar="FILE", read_file=_read_edges
    )


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _numbers(text: str) -> list[Any]:
    return [word_or_number(part) for part in _names(text)]


def _selection(texts: list[str]) -> dict[str, Any] | None:
    """Read ranges and labels by coordinate.

    >>> _selection(["lat=50..60,level=500,850", "time=2020"])
    {'lat': '50..60', 'level': ['500', '850'], 'time': '2020'}
    """
    parts = (part for text in texts for part in re.split(r",(?=[^,=]+=)", text))
    pairs = [
        (name.strip(), _names(wanted)) for name, _, wanted in (p.partition("=") for p in parts)
    ]
    return {name: own if len(own) > 1 else own[0] for name, own in pairs} or None


READING_FLAGS = {
    "variable": Flag(INPUT, "The variable or value column; several with commas."),
    "time": Flag(INPUT, "The time dimension or column; several columns with commas."),
    "trial": Flag(INPUT, "The dimension, axis or columns of separate runs; several with commas."),
    "exog": Flag(INPUT, "Measured outside drivers, read as the input is.", metavar="FILE"),
    "where": Flag(
        INPUT,
        "The steps to use: by their dates, or a table of 0 and 1.",
        metavar="month=12,1,2|FILE|none",
        read=lambda text: None if text == "none" else text,
    ),
    "node": Flag(INPUT, "The column that names the nodes; several with commas."),
    "time_in": Flag(INPUT, "Which way the steps run.", metavar="rows|columns"),
    "attributes": Flag(INPUT, "A table of facts by node, such as lat and lon.", metavar="FILE"),
    "na_values": Flag(INPUT, "Values that mean missing.", metavar="-9999,M", read=_names),
    "absent_chunks": Flag(
        INPUT, "What chunks that a store lacks hold.", metavar="missing|fill_value"
    ),
    "revision": Flag(INPUT, "The Icechunk branch, tag or snapshot. Default: main."),
    "group": Flag(INPUT, "The zarr or NetCDF group."),
    "sheet": Flag(INPUT, "The workbook's sheet."),
    "header": Flag(INPUT, "The header's line, or 0 for none. Picks among tables.", int),
    "separator": Flag(
        INPUT, "What parts the fields; \\t for a tab.", read=lambda text: text.replace("\\t", "\t")
    ),
    "decimal": Flag(INPUT, "The decimal mark.", metavar=".|,"),
    "date_order": Flag(INPUT, "How to read 01/02/2024.", metavar="dmy|mdy"),
    "encoding": Flag(INPUT, "The text's encoding, such as cp1251."),
    "select": Flag(
        INPUT,
        "Read only this region and period; several with commas, or the flag again.",
        list[str] | None,
        "lat=50..60,time=2020..2023",
        _selection,
    ),
    "anonymous": Flag(INPUT, "Read a public bucket with no credentials.", bool),
    "requester_pays": Flag(INPUT, "Pay for reading a bucket that asks for that.", bool),
}
FIT_FLAGS = {
    "lags": _number_or_auto(MODEL, "How many past steps act on the present."),
    "own_lags": _lags("Each node's own lags: up to a number, or these too; 0 for none."),
    "max_delay": _lags("Longest delay of a direct edge, or these delays too; 0 for none."),
    "factors": _number_or_auto(MODEL, "Hidden common factors; 0 for none."),
    "method": Flag(MODEL, f"One of: {', '.join(CHOICES['method'])}.", metavar="NAME"),
    "regions": Flag(
        MODEL,
        "Fit the means of regions: so many that are found, or those that a coordinate, a column "
        "of --attributes or a NetCDF mask gives.",
        metavar="NUMBER|auto|NAME|FILE",
        read=lambda text: int(text) if text.isdecimal() else text,
    ),
    "route": Flag(CLUSTER, "Force a route.", metavar="auto|gram|wide"),
    "tol": Flag(MODEL, "Optimality violation allowed, over lambda1.", float),
    "max_iter": Flag(MODEL, "Most rounds or sweeps of an iterative method.", int),
    "loss": Flag(MODEL, "How residuals count.", metavar="squared|huber"),
    "huber_threshold": Flag(MODEL, "Where Huber's loss turns linear, in robust deviations.", float),
    "a_from": Flag(MODEL, "How A comes from the filters.", metavar="first|commutator"),
    "c_from": Flag(MODEL, "What c is fitted to.", metavar="data|filters"),
    "neighbors": Flag(MODEL, "Neighbours per node in the distance graph.", int),
    "length_scale": Flag(MODEL, "Unit of distance in the distance graph.", float),
    "lambda1": _number_or_auto(PENALTIES, "Penalty on the graph."),
    "lambda2": _number_or_auto(PENALTIES, "Penalty on the filter coefficients."),
    "lambda3": _number_or_auto(PENALTIES, "Penalty on the commutators."),
    "l1_ratio": Flag(PENALTIES, "Share of lambda1 that is l1; the rest is a ridge.", float),
    "concavity": _number_or_auto(PENALTIES, "How fast the penalty fades for strong edges, 0 to 1."),
    "density": Flag(PENALTIES, "Share of all possible edges to keep, in place of lambda1.", float),
    "graph": _edge_file("The whole graph, to fit c alone, with or without weight"),
    "forbidden": _edge_file("Edges to rule out"),
    "unpenalized": _edge_file("Edges to always keep"),
    "max_distance": Flag(KNOWN, "Longest edge allowed; in km, given lat and lon.", float),
    "coordinates": Flag(KNOWN, "Node coordinates to measure by.", metavar="A,B", read=_names),
    "transform": Flag(
        DATA,
        "Fit these, not the values: auto, none, difference, log or log_return. By node: "
        "CPI=log,GS10=none, a table of node and transform, or FRED-MD's own file.",
        metavar="NAME|NODE=NAME,..|FILE",
        read_file=_transforms,
    ),
    "season": Flag(
        DATA,
        "Remove cycles of these many steps.",
        metavar="auto|none|12|24,168",
        read=_one_or_several,
    ),
    "despike": Flag(DATA, "Replace lone bad readings.", metavar="auto|yes|no", read=_yes_or_no),
    "run_levels": Flag(DATA, "Give each run its own mean.", metavar="auto|yes|no", read=_yes_or_no),
    "stable": Flag(DATA, "Keep the model from exploding.", metavar="auto|yes|no", read=_yes_or_no),
    "missing": Flag(DATA, "What to do with missing values.", metavar="auto|fill|split|drop|raise"),
    "max_gap": Flag(DATA, "Longest gap to interpolate, in steps.", int),
    "detrend": Flag(DATA, "Trend to remove.", metavar="constant|none|DEGREE", read=word_or_number),
    "standardize": Flag(DATA, "Fit on series of unit variance.", bool),
}


def _with_flags(flags: dict[str, Flag], command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's `**options` into one flag for each."""

    @functools.wraps(command)
    def flagged(*arguments: Any, **given: Any) -> None:
        spelling = ReadOptions(decimal=given.get("decimal"), encoding=given.get("encoding"))
        for name, flag in flags.items():
            if flag.read_file and isinstance(given.get(name), str):
                given[name] = flag.read_file(given[name], spelling)
            elif flag.read and isinstance(given.get(name), str | list):
                given[name] = flag.read(given[name])
        command(*arguments, **given)

    *own, _ = inspect.signature(command).parameters.values()
    parameters = [*own, *(flag.parameter(name) for name, flag in flags.items())]
    flagged.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return flagged


with_fit_flags = functools.partial(_with_flags, FIT_FLAGS | READING_FLAGS)
with_reading_flags = functools.partial(_with_flags, READING_FLAGS)
