"""Effects as lines: by lag, by frequency, and from window to window."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dask_cgp.analysis import drivers
from dask_cgp.analysis.backtests import by_step
from dask_cgp.analysis.graph import NORMAL_95
from dask_cgp.domains import check_whole
from dask_cgp.errors import InputError
from dask_cgp.plot.style import GREY, SERIES, axes_or_new, label_of, legend_beside, pair_label
from dask_cgp.prepare.constraints import node_positions

DASHES = "-", "--", ":"


def driver_effects(model: xr.Dataset, *, top: int = 6, ax: Axes | None = None) -> Axes:
    """Draw the surest effects of the outside drivers, by lag.

    Parameters
    ----------
    model : xarray.Dataset
        A model that was fitted with `exog`.
    top : int, default 6
        How many pairs of a driver and a node to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with a line and a 95% band for each pair, between standardised series.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> fitted = cgp.fit(data[:, 1:], exog=data.values[:, 0], lags=1)
    >>> plot.driver_effects(fitted).get_xlabel()
    'lag'
    >>> plt.close()
    """
    table, ax = drivers.driver_effects(model), axes_or_new(ax)
    sizes = model["exog_scale"].to_series()[table["driver"]].to_numpy()
    sizes = sizes / model["scale"].to_series()[table["target"]].to_numpy()
    table = table.assign(weight=table["weight"] * sizes, error=table["std_error"] * sizes)
    pairs = table.assign(z=(table["weight"] / table["error"]).abs()).groupby(["driver", "target"])
    for place, pair in enumerate(pairs["z"].max().nlargest(_checked(top)).index):
        lag, weight, error = pairs.get_group(pair)[["lag", "weight", "error"]].to_numpy().T
        band = weight - NORMAL_95 * error, weight + NORMAL_95 * error
        _line(ax, place, pair_label(*pair), lag, weight, band)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finished(ax, "lag", "standardised weight", "The surest effects of outside drivers")


def responses(
    response: xr.Dataset | xr.DataArray,
    *,
    nodes: Sequence[Hashable] | None = None,
    top: int = 6,
    ax: Axes | None = None,
) -> Axes:
    """Draw how the nodes that are most affected respond to a shock.

    Parameters
    ----------
    response : xarray.Dataset or xarray.DataArray
        What `impulse_response` returned for one source.
    nodes : list of labels, optional
        The nodes to draw, up to 21, which may include the source. By default, the `top` ones.
    top : int, default 6
        How many nodes to draw, beside the source, whose own response is left out. With intervals,
        those are drawn whose responses are surest, and else the largest.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with a line for each node, and its interval if there is one.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> plot.responses(cgp.impulse_response(model, 0)).get_title()
    'Responses to a shock of 1 to 0'
    >>> plt.close()
    """
    bands = response.to_dataset() if isinstance(response, xr.DataArray) else response
    if "response" not in bands or bands["response"].dims != ("step", "node"):
        raise InputError("Pass what impulse_response returned for one source.")
    source, ax = bands["source"].item(), axes_or_new(ax)
    sizes = abs(bands["response"])
    if "lower" in bands:  # Units must not decide which are drawn.
        widths = bands["upper"] - bands["lower"]
        sizes = sizes / widths.where(widths > 0)
    sizes = sizes.max("step").to_series().drop(source, errors="ignore")
    drawn = sizes[sizes > 0].nlargest(_checked(top)).index
    if nodes is not None:
        wanted = [nodes] if isinstance(nodes, str) else list(nodes)
        check_whole("The number of nodes", len(wanted), 1, len(SERIES) * len(DASHES))
        known = bands.assign_attrs(node_keys=["node"])
        drawn = bands.indexes["node"][node_positions(wanted, known, "nodes")]
    for place, node in enumerate(drawn):
        own = bands.sel(node=node)
        band = (own["lower"].values, own["upper"].values) if "lower" in own else None
        _line(ax, place, label_of(node), own["step"].values, own["response"].values, band)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not ax.lines:
        way_out = "No edge of the model leads from this node.\nPass data= to impulse_response."
        ax.text(0.5, 0.6, way_out, ha="center", transform=ax.transAxes)
    kind = "Cumulative responses" if "long_name" in bands["response"].attrs else "Responses"
    title = f"{kind} to a shock of 1 to {label_of(source)}"
    return _finished(ax, "steps after the shock", "response, in the node's units", title)


def backtest(checked: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a backtest's error and coverage, by step ahead.

    Parameters
    ----------
    checked : xarray.Dataset
        What `backtest` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with the error over that of each node's own past: its geometric mean, and a band
        for the middle half of the nodes. The coverage is on a second axis.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, _ = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> model = cgp.fit(data[:450], lags=1, factors=0)
    >>> plot.backtest(cgp.backtest(model, data)).get_xlabel()
    'steps ahead'
    >>> plt.close()
    """
    if (
        not isinstance(checked, xr.Dataset)
        or "own_past_error" not in checked
        or "step" not in checked.dims
    ):
        raise InputError("Pass what backtest returned.")
    checked, ax = checked.dropna("step", how="all"), axes_or_new(ax)
    overall, step, level = by_step(checked), checked["step"].values, checked.attrs["level"]
    low, high = (checked["error"] / checked["own_past_error"]).quantile([0.25, 0.75], "node").values
    _line(ax, 0, "error", step, overall["ratio"].values, (low, high))
    ax.axhline(1, color=GREY, linewidth=0.8, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = "on steps that the model may have seen" if checked.attrs["seen"] else "on unseen steps"
    ax.set(
        xlabel="steps ahead", title=f"Forecasts from {checked.attrs['origins']} origins, {title}"
    )
    ax.set_ylabel("squared error over that of the node's own past", color=SERIES[0])
    ax.set_ylim(0, 1.6 * max(high.max(), overall["ratio"].max().item(), 1))
    held = ax.twinx()
    _line(held, 1, "coverage", step, 100 * overall["coverage"].values)
    held.axhline(100 * level, color=SERIES[1], linewidth=0.8, linestyle=":")
    held.set_ylabel(f"percent of the {level:.0%} intervals that held", color=SERIES[1])
    held.set_ylim(min(100 * overall["coverage"].min().item(), 100 * level) - 30, 101)
    return ax


def coherence(spectra: xr.DataArray, *, top: int = 6, ax: Axes | None = None) -> Axes:
    """Draw at which frequencies the most coherent edges act.

    Parameters
    ----------
    spectra : xarray.DataArray
        What `directed_coherence` returned.
    top : int, default 6
        How many edges to draw: those with the highest peaks.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with a line for each edge.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> plot.coherence(cgp.directed_coherence(model)).get_xlabel()
    'cycles per step'
    >>> plt.close()
    """
    if getattr(spectra, "dims", None) != ("edge", "frequency"):
        raise InputError("Pass what directed_coherence returned.")
    ax, frequency = axes_or_new(ax), spectra["frequency"]
    for place, edge in enumerate(np.argsort(-spectra.values.max(axis=1))[: _checked(top)]):
        own = spectra[edge]
        label = pair_label(own["source"].item(), own["target"].item())
        _line(ax, place, label, frequency.values, own.values, marker="")
    return _finished(ax, frequency.attrs["units"], "directed coherence", "Edges by frequency")


def windows(models: Sequence[xr.Dataset], *, top: int = 6, ax: Axes | None = None) -> Axes:
    """Draw the edges that vary most from window to window.

    Parameters
    ----------
    models : sequence of xarray.Dataset
        The models from `fit_windows`.
    top : int, default 6
        How many edges to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with each edge's standardised weight against the window's end.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> data, model = cgp.simulate("kr", nodes=10, steps=600, lags=1)
    >>> plot.windows(cgp.fit_windows(data, size=300, lags=1, factors=0)).get_xlabel()
    'end of the window'
    >>> plt.close()
    """
    if not (isinstance(models, Sequence) and models and all("window" in m.attrs for m in models)):
        raise InputError("Pass the models that fit_windows returned.")
    ax, names = axes_or_new(ax), models[0]["node"].values
    weights = pd.concat([_strengths(model) for model in models], axis=1).fillna(0.0)
    ends = pd.Series([model.attrs["window"]["end"] for model in models])
    if not pd.api.types.is_numeric_dtype(ends):  # A model calendar's dates may be no real ones.
        dates = pd.to_datetime(ends, errors="coerce", utc=True, format="ISO8601")
        ends = dates if dates.notna().all() else ends
    for place, term in enumerate(weights.std(axis=1, ddof=0).nlargest(_checked(top)).index):
        label = pair_label(*names[list(term[:2])]) + f", lag {term[2]}" * (term[2] > 1)
        _line(ax, place, label, ends.to_numpy(), weights.loc[term].values)
    if pd.api.types.is_string_dtype(ends):
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.tick_params(axis="x", labelrotation=30)
    return _finished(ax, "end of the window", "standardised weight", "The edges that vary most")


def _strengths(model: xr.Dataset) -> pd.Series:
    """Return the standardised weights between nodes, by source, target and lag."""
    source, target, weight = (
        np.append(model[name], model.get(f"direct_{name}", np.empty(0, int)))
        for name in ("source", "target", "weight")
    )
    lag = np.append(np.ones(model.sizes["edge"]), model.get("direct_lag", [])).astype(int)
    scale = model["scale"].values
    return pd.Series(weight * scale[source] / scale[target], [source, target, lag])[
        source != target
    ]


def _checked(top: int) -> int:
    check_whole("top", top, 1, len(SERIES) * len(DASHES))
    return top


def _line(
    ax: Axes,
    place: int,
    label: str,
    x: np.ndarray,
    y: np.ndarray,
    band: tuple[np.ndarray, np.ndarray] | None = None,
    marker: str = ".",
) -> None:
    colour, dashes = SERIES[place % len(SERIES)], DASHES[place // len(SERIES)]
    ax.plot(x, y, color=colour, linestyle=dashes, marker=marker, label=label)
    if band is not None:
        ax.fill_between(x, *band, color=colour, alpha=0.15, linewidth=0)


def _finished(ax: Axes, x: str, y: str, title: str) -> Axes:
    if not ax.lines and not ax.texts:
        ax.text(0.5, 0.5, "none", ha="center", transform=ax.transAxes)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=x, ylabel=y, title=title)
    legend_beside(ax)
    return ax
