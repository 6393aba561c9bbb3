"""A model at work: filled gaps, incidents, and where they began."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from dask_cgp.domains import check_whole
from dask_cgp.plot.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    axes_or_new,
    label_of,
    one_node,
    path_label,
    plottable,
)


def filled(bands: xr.Dataset, *, ax: Axes | None = None, **node: Any) -> Axes:
    """Draw one node's values, and the fills of its gaps with their intervals.

    Parameters
    ----------
    bands : xarray.Dataset
        What `dask_cgp.fill_gaps` returned, or some steps of it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    **node
        The node's label along each of its dimensions, such as `station="Boulder"`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with the values that were seen in black.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> data[20:25, 0] = float("nan")
    >>> plot.filled(cgp.fill_gaps(model, data), node=0).get_xlabel()
    'time'
    >>> plt.close()
    """
    own = one_node(bands, node).compute()
    ax, (time,) = axes_or_new(ax), own["mean"].dims
    times, is_seen = plottable(own[time]), own["lower"] == own["upper"]
    # A fill is drawn up to the values on either side of it.
    is_near = np.convolve(~is_seen, np.ones(3))[1:-1] > 0
    ax.plot(times, own["mean"].where(is_seen), color=INK, linewidth=1, label="observed")
    ax.plot(times, own["mean"].where(is_near), color=BLUE, label="filled")
    label, limits = f"{bands.attrs['level']:.0%} interval", (own["lower"], own["upper"])
    ax.fill_between(
        times, *limits, is_near.tolist(), color=BLUE, alpha=0.2, linewidth=0, label=label
    )
    ax.set(xlabel=label_of(time), title=", ".join(map(label_of, node.values())))
    ax.tick_params(axis="x", labelrotation=30)
    ax.legend(frameon=False)
    return ax


def anomalies(incidents: pd.DataFrame, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw incidents along time, each on a line of its own.

    Parameters
    ----------
    incidents : pandas.DataFrame
        What `dask_cgp.anomalies` returned.
    top : int, default 20
        How many to draw: those with the highest scores.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. Each incident is named by its origin, its kind and how many more it reached.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> data[30:, 4] = float("nan")
    >>> plot.anomalies(cgp.anomalies(model, data)).get_yticklabels()[0].get_text()
    '4: dead'
    >>> plt.close()
    """
    check_whole("top", top, 1)
    drawn = incidents.nlargest(top, "score").sort_index()
    ax, rows = axes_or_new(ax, (7, 1.6 + 0.3 * len(drawn))), np.arange(len(drawn))
    starts, ends = (plottable(xr.DataArray(pd.Index(drawn[end]))) for end in ("start", "end"))
    for row, start, end in zip(rows, starts, ends, strict=True):
        ax.plot([start, end], [row, row], color=ORANGE, linewidth=6, marker="s", markersize=5)
    names = [
        f"{label_of(origin)}: {kind}" + f", and {len(nodes) - 1:,} more" * (len(nodes) > 1)
        for origin, kind, nodes in zip(drawn["origin"], drawn["kind"], drawn["nodes"], strict=True)
    ]
    ax.set_yticks(rows, names)
    some = f"The {len(drawn)} highest of " * (len(drawn) < len(incidents))
    title = f"{some}{len(incidents):,} incident{'s' * (len(incidents) != 1)}"
    ax.set(xlabel="time", ylim=(max(len(drawn), 1) - 0.5, -0.5), title=title)
    ax.tick_params(axis="x", labelrotation=30)
    ax.grid(axis="y", color=GREY, alpha=0.3)
    return ax


def root_causes(ranking: pd.DataFrame, *, top: int = 12, ax: Axes | None = None) -> Axes:
    """Draw how far nodes moved in an incident, and how much of that their drivers do not explain.

    Parameters
    ----------
    ranking : pandas.DataFrame
        What `dask_cgp.root_causes` returned.
    top : int, default 12
        How many nodes to draw: those that moved most, or are least explained.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with the likeliest origin first. A node that followed is named by its path.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> data[45, 4] += 20
    >>> plot.root_causes(cgp.root_causes(model, data, start=44)).get_yticklabels()[0].get_text()
    '4'
    >>> plt.close()
    """
    check_whole("top", top, 1)
    drawn = ranking.loc[ranking[["score", "moved"]].max(axis=1).nlargest(top).index].sort_index()
    ax, rows = axes_or_new(ax, (8, 1.6 + 0.3 * len(drawn))), np.arange(len(drawn))
    ax.barh(rows, drawn["moved"], color=GREY, alpha=0.5, label="how far it moved")
    ax.barh(rows, drawn["score"], height=0.4, color=ORANGE, label="what its drivers leave")
    paths = (path or [node] for node, path in zip(drawn["node"], drawn["path"], strict=True))
    ax.set_yticks(rows, [path_label(own, 3) for own in paths])
    ax.set(xlabel="standard deviations", ylim=(len(drawn) - 0.5, -0.5))
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
