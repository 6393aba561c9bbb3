"""Answers with a row for each pair or node, the first at the top."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from dask_cgp.domains import check_whole
from dask_cgp.errors import InputError
from dask_cgp.inference.directions import SURE_DIRECTION
from dask_cgp.plot.style import BLUE, GREY, INK, ORANGE, axes_or_new, label_of, pair_label


def same_step(links: pd.DataFrame, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw the strongest links that act within one step.

    Parameters
    ----------
    links : pandas.DataFrame
        What `same_step_links` returned.
    top : int, default 20
        How many to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with a bar for each link. Its label has an arrow only if `direction_z` is over 2.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> plot.same_step(cgp.same_step_links(model, data)).get_xlabel()
    'partial correlation of the shocks'
    >>> plt.close()
    """
    shown = _first_rows(links, "direction_z", "same_step_links", top)
    labels = [
        pair_label(source, target) if z > SURE_DIRECTION else pair_label(source, target, "&")
        for source, target, z in zip(
            *(shown[n] for n in ("source", "target", "direction_z")), strict=True
        )
    ]
    ax = _rows(ax, labels, f"Same-step links: {_share(shown, links, 'strongest')}")
    sizes = shown["partial_correlation"]
    ax.barh(range(len(shown)), sizes, color=np.where(sizes > 0, BLUE, ORANGE).tolist() or None)
    ax.set_xlabel("partial correlation of the shocks")
    return ax


def spillovers(connectedness: xr.Dataset, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw what the largest net givers and takers give and take.

    Parameters
    ----------
    connectedness : xarray.Dataset
        What `dask_cgp.connectedness` returned.
    top : int, default 20
        How many nodes to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with what each node gives to the right, what it takes to the left, and the net.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> len(plot.spillovers(cgp.connectedness(model, data), top=4).get_yticks())
    4
    >>> plt.close()
    """
    if not isinstance(connectedness, xr.Dataset) or "net" not in connectedness:
        raise InputError("Pass what connectedness returned.")
    check_whole("top", top, 1)
    table = connectedness[["to", "from_", "net"]].to_pandas().dropna(subset="net")
    table = table.loc[table["net"].abs().nlargest(top).index].sort_values("net", ascending=False)
    title = f"Spillovers: {connectedness['total'].item():.1f}% in total"
    ax, rows = _rows(ax, list(map(label_of, table.index)), title), range(len(table))
    ax.barh(rows, table["to"], color=BLUE, label="to others")
    ax.barh(rows, -table["from_"], color=ORANGE, label="from others")
    ax.scatter(table["net"], rows, color=INK, zorder=3, label="net")
    ax.set_xlabel("percent of a forecast error's variance")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def differences(comparison: pd.DataFrame, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw the edges that differ most surely between two models.

    Parameters
    ----------
    comparison : pandas.DataFrame
        What `compare` returned.
    top : int, default 20
        How many edges to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with each edge's two weights joined by a line. A cross at 0 stands for the weight
        in a model that did not select the edge.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> a, b = cgp.fit_windows(data, size=300, lags=1, factors=0)
    >>> plot.differences(cgp.compare(a, b)).get_xlabel()
    'weight'
    >>> plt.close()
    """
    shown = _first_rows(comparison, "weight_a", "compare", top)
    labels = list(map(pair_label, shown["source"], shown["target"]))
    ax = _rows(ax, labels, f"Edges that differ: {_share(shown, comparison, 'surest')}")
    rows, first, second = np.arange(len(shown)), shown["weight_a"], shown["weight_b"]
    unselected = (first.isna() | second.isna()).to_numpy()
    ax.hlines(rows, first.fillna(0), second.fillna(0), color=GREY)
    ax.scatter(first, rows, facecolor="white", edgecolor=INK, zorder=3, label="model a")
    ax.scatter(second, rows, color=BLUE, zorder=3, label="model b")
    if unselected.any():
        at = rows[unselected]
        ax.scatter(0 * at, at, marker="x", color=GREY, zorder=3, label="not selected")
    ax.set_xlabel("weight")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _first_rows(table: pd.DataFrame, column: str, maker: str, top: int) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or column not in table:
        raise InputError(f"Pass what {maker} returned.")
    check_whole("top", top, 1)
    return table.head(top)


def _share(shown: pd.DataFrame, table: pd.DataFrame, best: str) -> str:
    whole = f"{len(table):,}" if len(table) else "none"
    return whole if len(shown) == len(table) else f"the {len(shown)} {best} of {whole}"


def _rows(ax: Axes | None, labels: Sequence[str], title: str) -> Axes:
    ax = axes_or_new(ax, (7, 1.6 + 0.22 * max(len(labels), 4)))
    ax.set_yticks(range(len(labels)), labels, fontsize=9)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set(ylim=(max(len(labels), 1) - 0.4, -0.6), title=title)
    return ax
