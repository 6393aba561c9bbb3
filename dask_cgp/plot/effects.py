"""Where a node's path came from, and by which way an effect runs."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dask_cgp.analysis.mediation import PARTS, main_paths
from dask_cgp.analysis.mediation import mediation as mediation_of
from dask_cgp.domains import check_whole
from dask_cgp.plot.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SERIES,
    axes_or_new,
    label_of,
    path_label,
    plottable,
)


def decomposition(parts: xr.Dataset, *, top: int = 5, ax: Axes | None = None) -> Axes:
    """Draw a node's path about its baseline, and stack what the sources added to it.

    Parameters
    ----------
    parts : xarray.Dataset
        What `dask_cgp.decompose` returned, or some steps of it.
    top : int, default 5
        How many sources to name, up to 5: those that added most. The others are drawn as one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. Parts that raise the node stand above zero, and those that lower it below.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> plot.decomposition(cgp.decompose(model, data, 3)).get_title()
    'Whose shocks moved 3'
    >>> plt.close()
    """
    check_whole("top", top, 1, len(SERIES) - 2)
    shocks, sizes = parts["shocks"].values, np.square(parts["shocks"].values).sum(axis=0)
    named = np.argsort(-sizes, kind="stable")[: min(top, np.count_nonzero(sizes))]
    layers = [
        *zip(map(label_of, parts["source"].values[named]), shocks.T[named], SERIES, strict=False),
        ("other sources", np.delete(shocks, named, axis=1).sum(axis=1), GREY),
        ("outside drivers", parts["drivers"].values, SERIES[-2]),
    ]
    ax, times, drawn = axes_or_new(ax, (9, 4.5)), plottable(parts["time"]), []
    above, below = np.zeros((2, len(times)))
    for name, values, colour in (own for own in layers if own[1].any()):
        for edge, part in (above, values.clip(min=0)), (below, values.clip(max=0)):
            patch = ax.fill_between(times, edge, edge + part, color=colour, step="mid", linewidth=0)
            edge += part
        drawn.append((patch, f" {name}"))
    (line,) = ax.plot(times, above + below, color=INK, linewidth=1)
    ax.legend(
        [line, *(own for own, _ in drawn)],
        [" all together", *(own for _, own in drawn)],
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    title = f"Whose shocks moved {label_of(parts['node'].item())}"
    ax.set(xlabel="time", ylabel="from its baseline and start", title=title)
    ax.tick_params(axis="x", labelrotation=30)
    return ax


def mediation(parts: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw an effect, and its mediated and direct parts, by step.

    Parameters
    ----------
    parts : xarray.Dataset
        What `dask_cgp.mediation` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with a line for each part, and the intervals of the two parts if there are any.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> plot.mediation(cgp.mediation(model, 0, 3, through=[1, 2])).get_title()
    'The effect of 0 on 3, through 1, 2'
    >>> plt.close()
    """
    ax = axes_or_new(ax)
    for name, colour, width in zip(PARTS, (INK, BLUE, ORANGE), (3, 1.5, 1.5), strict=True):
        ax.plot(parts["step"], parts[name], color=colour, linewidth=width, marker=".", label=name)
        if name != "total" and f"{name}_lower" in parts:
            band = parts[f"{name}_lower"], parts[f"{name}_upper"]
            ax.fill_between(parts["step"], *band, color=colour, alpha=0.15, linewidth=0)
    source, target = (label_of(parts[end].item()) for end in ("source", "target"))
    title = f"The effect of {source} on {target}, through {label_of(parts.attrs['through'], 30)}"
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="steps after the shock", ylabel="response, in the target's units", title=title)
    ax.legend(frameon=False)
    return ax


def paths(
    model: xr.Dataset,
    source: Hashable,
    target: Hashable,
    *,
    steps: int = 12,
    top: int = 6,
    ax: Axes | None = None,
) -> Axes:
    """Draw the main paths by which a shock to one node reaches another.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    source, target : label
        The two ends.
    steps : int, default 12
        The steps over which the target's response is summed.
    top : int, default 6
        How many paths to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. A bar is the part of that sum which takes one path, however long it lingers at
        each node. The last has all the rest, with what goes round loops or through hidden factors.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> plot.paths(model, 0, 3).get_title()
    'The main paths from 0 to 3'
    >>> plt.close()
    """
    check_whole("top", top, 1)
    found, names = main_paths(model, source, target, steps)[:top], model["node"].values
    parts = mediation_of(model, source, target, steps=steps, level=None)
    effects, total = [effect for _, effect in found], parts["total"].sum().item()
    ax, rows = axes_or_new(ax, (8, 1.8 + 0.35 * len(found))), np.arange(len(found) + 1)
    colours = [BLUE if own > 0 else ORANGE for own in effects]
    ax.bar_label(
        ax.barh(rows, [*effects, total - sum(effects)], color=[*colours, GREY]),
        fmt="{:+.2g}",
        padding=3,
    )
    ax.set_yticks(
        rows, [*(path_label(names[path].tolist(), 6) for path, _ in found), "all other ways"]
    )
    ends = " to ".join(label_of(parts[end].item()) for end in ("source", "target"))
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.margins(x=0.15)
    ax.set(
        xlabel=f"part of the response over {steps} steps, which sums to {total:+.3g}",
        ylim=(len(rows) - 0.5, -0.5),
        title=f"The main paths from {ends}",
    )
    return ax
