"""How a target follows one source, whatever the shape."""

from collections.abc import Hashable
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from dask_cgp.analysis.graph import NORMAL_95
from dask_cgp.analysis.nonlinear_links import LinearRows
from dask_cgp.analysis.retesting import Retest
from dask_cgp.errors import counted
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.arrays import Floats
from dask_cgp.plot.style import BLUE, GREY, ORANGE, axes_or_new, label_of, pair_label

MOST_BINS, STEPS_PER_BIN, MOST_DOTS = 16, 25, 2000


def link_shape(
    model: xr.Dataset,
    data: Data,
    source: Hashable,
    target: Hashable,
    *,
    ax: Axes | None = None,
    **reading: Unpack[ReadKeywords],
) -> Axes:
    """Draw a target against one source, with the target's other linear terms taken off.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them.
    source, target : hashable
        The link's ends, as `nonlinear_links` or `edges` lists them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with steps as dots, and their means in bins of the source with 95% intervals. A
        product has a curve for low values of its partner, and one for high values.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=500, lags=1)
    >>> plot.link_shape(model, data, 0, 1).get_ylabel()
    '1, less its other terms'
    >>> plt.close()
    """
    link = LinearRows.of(Retest.of(model, data, reading)).shape(source, target)
    ax, few = axes_or_new(ax), slice(None, None, -(-len(link.source) // MOST_DOTS))
    ax.scatter(link.source[few], link.effect[few], s=4, color=GREY, alpha=0.35, linewidths=0)
    if link.partner_values is None:
        _binned(ax, link.source, link.effect, BLUE, "mean")
    else:
        high = link.partner_values > np.median(link.partner_values)
        for own, colour, word in ((high, BLUE, "high"), (~high, ORANGE, "low")):
            name = f"where {label_of(link.partner)} is {word}"
            _binned(ax, link.source[own], link.effect[own], colour, name)
    ax.set(
        xlabel=f"{label_of(source)} about its level, {counted(link.lag, 'step')} before",
        ylabel=f"{label_of(target)}, less its other terms",
        title=pair_label(source, target),
    )
    ax.legend(frameon=False)
    return ax


def _binned(ax: Axes, source: Floats, effect: Floats, colour: str, name: str) -> None:
    count = np.clip(len(source) // STEPS_PER_BIN, 2, MOST_BINS)
    bins = np.searchsorted(np.quantile(source, np.arange(1, count) / count), source)
    groups = pd.DataFrame({"x": source, "y": effect}).groupby(bins)
    means, errors = groups.mean(), NORMAL_95 * groups["y"].sem()
    ax.errorbar(means["x"], means["y"], errors, color=colour, marker="o", markersize=4, label=name)
