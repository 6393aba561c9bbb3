"""What the pictures share. The colours are Okabe and Ito's, safe for colour-blind readers."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dask_cgp.errors import InputError

BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#E69F00",
)
GREY, INK = "#999999", "#222222"
SERIES = (BLUE, ORANGE, GREEN, PINK, YELLOW, SKY, INK)


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (7, 4.5)) -> Axes:
    return ax or plt.subplots(figsize=size, layout="constrained")[1]


def label_of(name: object, longest: int = 22) -> str:
    """Return a name as short, plain text. Between dollar signs, matplotlib would read a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return (text if len(text) <= longest else text[: longest - 3] + "...").replace("$", r"\$")


def pair_label(source: object, target: object, sign: str = "\N{RIGHTWARDS ARROW}") -> str:
    return f"{label_of(source, 16)} {sign} {label_of(target, 16)}"


def path_label(path: Sequence[object], longest: int) -> str:
    """Name a path's nodes; of one with over `longest`, only its start and its end."""
    names = [label_of(node, 54 // min(len(path), longest)) for node in path]
    names = names if len(names) <= longest else [names[0], "...", *names[1 - longest :]]
    return " \N{RIGHTWARDS ARROW} ".join(names)


def legend_beside(ax: Axes) -> None:
    """Put the legend where it hides no line. A name that starts with _ is still shown."""
    if lines := [line for line in ax.lines if not str(line.get_label()).startswith("_child")]:
        names = [f" {line.get_label()}" for line in lines]
        ax.legend(lines, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def one_node(bands: xr.Dataset, node: Mapping[str, Any]) -> xr.Dataset:
    """Pick a node by its labels, so that only time is left."""
    own = bands.sel(node)
    single = [dim for dim, size in own.sizes.items() if size == 1]
    own = own.squeeze(single[: own["mean"].ndim - 1])
    if own["mean"].ndim != 1:
        raise InputError(f"Choose one node by its labels; {dict(own.sizes)} are left.")
    return own


def plottable(times: xr.DataArray) -> np.ndarray:
    """Matplotlib knows only the usual calendar, so others become years."""
    return (
        times.dt.decimal_year.values
        if isinstance(times.to_index(), xr.CFTimeIndex)
        else times.values
    )
