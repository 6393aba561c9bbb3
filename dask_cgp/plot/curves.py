"""Penalties and forecasts as curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.sparse import csr_array

from dask_cgp.analysis.graph import strongest_entries
from dask_cgp.errors import InputError
from dask_cgp.model import check_model, pairs_of
from dask_cgp.plot.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SERIES,
    axes_or_new,
    label_of,
    one_node,
    plottable,
)


def validation_curve(model: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the error of each penalty that blocked cross-validation tried.

    Parameters
    ----------
    model : xarray.Dataset
        A model that was fitted with `lambda1="auto"`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with a curve for each concavity and a line at the chosen `lambda1`.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, _ = cgp.simulate("kr", nodes=10, steps=200, lags=1)
    >>> plot.validation_curve(cgp.fit(data, lags=1, factors=0)).get_title()
    'Choice of penalty'
    >>> plt.close()
    """
    check_model(model)
    if "tried_error" not in model:
        raise InputError(
            'This model\'s penalty was not chosen by validation. Fit with lambda1="auto".'
        )
    ax = axes_or_new(ax)
    tried = model[["tried_lambda1", "tried_error", "tried_concavity"]].to_pandas()
    for (concavity, own), colour, marker in zip(
        tried.groupby("tried_concavity"), SERIES, "os", strict=False
    ):
        label = f"concavity {concavity:g}" if concavity else "lasso"
        ax.plot(own["tried_lambda1"], own["tried_error"], color=colour, marker=marker, label=label)
    ax.axvline(model.attrs["lambda1"], color=GREY, linestyle="--", label="chosen")
    ax.set(
        xlabel="lambda1", ylabel="cross-validated error (geometric mean)", title="Choice of penalty"
    )
    ax.legend(frameon=False)
    return ax


def path(models: Sequence[xr.Dataset], *, top: int = 100, ax: Axes | None = None) -> Axes:
    """Draw how the strongest edges grow along a regularisation path.

    Parameters
    ----------
    models : sequence of xarray.Dataset
        The models from `penalty_path`.
    top : int, default 100
        How many edges to draw: the strongest of the last model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with each edge's standardised weight against `lambda1`.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, _ = cgp.simulate("kr", nodes=10, steps=200, lags=1)
    >>> plot.path(cgp.penalty_path(data, [0.2, 0.1], lags=1, factors=0), top=5).get_title()
    'The 5 strongest edges along the path'
    >>> plt.close()
    """
    source, target, strength, _ = strongest_entries(models[-1], None, top)
    ax, shape = axes_or_new(ax), (models[-1].sizes["node"],) * 2
    if len(source):
        entries = ((p["strength"], (p["target"], p["source"])) for p in map(pairs_of, models))
        weights = np.array([csr_array(own, shape)[target, source] for own in entries])
        penalties = [model.attrs["lambda1"] for model in models]
        for line, last in zip(weights.T, strength, strict=True):
            ax.plot(penalties, line, color=BLUE if last > 0 else ORANGE, alpha=0.5, linewidth=1)
    ax.set(
        xscale="log",
        xlabel="lambda1",
        ylabel="standardised weight",
        title=f"The {len(source)} strongest edges along the path",
    )
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ax


def fan(
    forecast: xr.Dataset,
    history: xr.DataArray | None = None,
    *,
    ax: Axes | None = None,
    **node: Any,
) -> Axes:
    """Draw one node's forecast and its interval.

    Parameters
    ----------
    forecast : xarray.Dataset
        What `dask_cgp.forecast` returned.
    history : xarray.DataArray, optional
        The data that were continued. Their last steps are drawn too.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    **node
        The node's label along each of its dimensions, such as `station="Boulder"`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with the mean as a line and the interval as a band.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> plot.fan(cgp.forecast(model, data), data, node=0).get_xlabel()
    'time'
    >>> plt.close()
    """
    own = one_node(forecast, node)
    ax, (time,) = axes_or_new(ax), own["mean"].dims
    ahead = plottable(own[time])
    if history is not None:
        before = history.sel(node).squeeze()[-max(5 * len(ahead), 30) :]
        ax.plot(plottable(before[time]), before, color=INK, linewidth=1, label="observed")
    ax.fill_between(
        ahead,
        own["lower"],
        own["upper"],
        color=BLUE,
        alpha=0.2,
        linewidth=0,
        label=f"{forecast.attrs['level']:.0%} interval",
    )
    ax.plot(ahead, own["mean"], color=BLUE, marker=".", label="forecast")
    ax.set(xlabel=label_of(time), title=", ".join(map(label_of, node.values())))
    ax.tick_params(axis="x", labelrotation=30)
    ax.legend(frameon=False)
    return ax
