"""The options of `fit` as flags, for every command that takes them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from dask_cgp.cli.flags import CLUSTER, DATA, word_or_number
from dask_cgp.io.edge_files import read_edges
from dask_cgp.options import METHODS, FitOptions

MODEL, PENALTIES, KNOWN = "Model", "Penalties", "What you know of the graph"


@dataclass(frozen=True)
class Flag:
    panel: str
    help: str
    kind: Any = str
    metavar: str | None = None
    read: Callable[[Any], Any] | None = None  # from the flag's text to the option's value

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


def _edge_file(text: str) -> Flag:
    return Flag(KNOWN, f"{text}: a CSV file of source and target.", metavar="FILE", read=read_edges)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


FLAGS = {
    "lags": _number_or_auto(MODEL, "How many past steps act on the present."),
    "method": Flag(MODEL, f"One of: {', '.join(METHODS)}.", metavar="NAME"),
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
    "variable": Flag(DATA, "The variable to use, if there are several."),
    "time": Flag(DATA, "The time dimension or column, if unclear."),
    "trial": Flag(DATA, "The dimension of separate runs."),
    "max_gap": Flag(DATA, "Longest hole to interpolate, in steps.", int),
    "detrend": Flag(DATA, "Trend to remove.", metavar="constant|none|DEGREE", read=word_or_number),
    "standardize": Flag(DATA, "Fit on series of unit variance.", bool),
}


def with_fit_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's `**options` into one flag for each option of `fit`."""

    @functools.wraps(command)
    def flagged(*arguments: Any, **given: Any) -> None:
        for name, flag in FLAGS.items():
            if flag.read and isinstance(given.get(name), str):
                given[name] = flag.read(given[name])
        command(*arguments, **given)

    *own, _ = inspect.signature(command).parameters.values()
    parameters = [*own, *(flag.parameter(name) for name, flag in FLAGS.items())]
    flagged.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return flagged
