"""The graph on the nodes' own coordinates."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from dask_cgp.analysis.link_tables import ModelOrNetwork
from dask_cgp.drawing.coastlines import coastlines, globe_aspect, western_end, without_seam
from dask_cgp.drawing.patches import Patches
from dask_cgp.drawing.placement import Placement, stretch_of
from dask_cgp.errors import InputError
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Floats
from dask_cgp.plot.arrows import PALE, Arrows
from dask_cgp.plot.style import BLUE, GREEN, GREY, INK, ORANGE, axes_or_new, label_of
from dask_cgp.prepare.dimensions import readable_names
from dask_cgp.prepare.geometry import coordinate_names, globe_names
from dask_cgp.stored import StoredModel

# More names than this would hide one another.
MOST_NAMED = 30


def flow_map(
    model: ModelOrNetwork,
    *,
    fdr: float | None = None,
    firm: bool = False,
    top: int = 400,
    coordinates: Sequence[str] | None = None,
    coast: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the strongest edges as arrows on the nodes' coordinates.

    Parameters
    ----------
    model : xarray.Dataset or pandas.DataFrame
        A model whose nodes have two numeric coordinates, or a table from its `network`. A model's
        regions, if any, are drawn as patches.
    fdr : float, optional
        Keep only the edges found at this false discovery rate. The model must have q-values.
    firm : bool, default False
        Keep only the edges with no doubt: those to quote.
    top : int, default 400
        How many edges to draw, ranked by their weight between standardised series, or their share.
    coordinates : sequence of str, optional
        The two coordinates to draw by. By default, longitude and latitude, or x and y.
    coast : bool, default True
        Draw coastlines, if the coordinates are a longitude and a latitude that span a degree.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with arrows from source to target, coloured by direction. One that lowers its
        target is hollow, one in doubt is pale, and a delay over 1 is written on it. A link whose
        direction is not sure is a plain line. Up to 30 nodes are named.

    Examples
    --------
    >>> import dask_cgp as cgp, matplotlib.pyplot as plt
    >>> from dask_cgp import plot
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> placed = model.assign_coords(x=model["node"] % 5, y=model["node"] // 5)
    >>> plot.flow_map(placed, top=20).get_title()
    'The 20 strongest of 60 edges'
    >>> plt.close()
    """
    shown = Arrows.of(model, fdr, firm, top)
    source, target, strength, model = shown.source, shown.target, shown.strength, shown.nodes
    if not model.sizes["node"]:
        raise InputError("This network has no link, and so no place to draw.")
    regions = Placement.of(model, fdr, coordinates) if StoredModel(model).has_regions else None
    names = (
        list(regions.axes) if regions and regions.patches else coordinate_names(model, coordinates)
    )
    if len(names) < 2:
        raise InputError(f"A map needs two coordinates, and there is only {names[0]}.")
    on_globe, ax = globe_names(names), axes_or_new(ax, (9, 5.5))
    across, up = on_globe[::-1] or names[:2]
    if regions and regions.patches:
        (x, y), extent, stretch = regions.points.T, regions.extent, regions.stretch
        aspect, width = regions.aspect, 0.004
        _draw_regions(ax, regions.patches, regions.points, model["node"].values)
    else:
        x, y = (model[name].values.astype(float) for name in (across, up))
        x, used = without_seam(x) if on_globe else x, model["status"].values == USED
        extent, aspect, width = np.column_stack([x, y]), globe_aspect(y) if on_globe else 1, 0.002
        is_grid = {across, up} <= {*model.attrs["node_keys"]}
        aspect *= (stretch := stretch_of(extent, aspect) if is_grid else 1.0)
        ax.scatter(x[used], y[used], np.clip(2000 / used.sum(), 0.5, 14), GREY, linewidths=0)
        if used.sum() <= MOST_NAMED:
            _name(ax, extent[used], readable_names(model)[used])

    dx, dy = x[target] - x[source], y[target] - y[source]
    dx = (dx + 180) % 360 - 180 if on_globe else dx
    shade = 0.6 + 0.35 * np.abs(strength) / np.abs(strength).max(initial=1e-300)
    shade = np.where(shown.is_doubted, PALE / 1.5, shade)
    words = (
        ("eastward", "westward")
        if on_globe
        else (f"towards higher {across}", f"towards lower {across}")
    )
    legend = []
    ways = [(dx > 0, BLUE, words[0]), (dx < 0, ORANGE, words[1]), (dx == 0, INK, "neither")]
    if regions and regions.is_index is not None:  # An index has no place, and so no east.
        has_index = regions.is_index[source] | regions.is_index[target]
        ways = [(going & ~has_index, colour, word) for going, colour, word in ways]
        ways.append((has_index, INK, "from or to an index"))
    ways = [(going & shown.directed, colour, word) for going, colour, word in ways]
    for going, colour, word in [*ways, (~shown.directed, GREEN, "direction not sure")]:
        if going.any():
            arrows = (part[going] for part in (x[source], y[source], dx, dy))
            head = float(shown.directed[going].all())
            ax.quiver(
                *arrows,
                facecolor=to_rgba_array(colour, shade[going] * (strength[going] > 0)),
                edgecolor=to_rgba_array(colour, shade[going]),
                linewidth=0.6 * (strength[going] <= 0),
                angles="xy",
                scale_units="xy",
                scale=1,
                width=width,
                headwidth=1 + 4 * head,
                headlength=6 * head,
                headaxislength=5.5 * head,
            )
            legend.append(Line2D([], [], color=colour, label=f"{word} ({going.sum():,})"))
    if (strength <= 0).any():
        hollow: dict[str, Any] = {"marker": ">", "markerfacecolor": "white", "linestyle": ""}
        legend.append(
            Line2D([], [], color=INK, label=f"hollow: lowers ({(strength <= 0).sum():,})", **hollow)
        )
    if shown.is_doubted.any():
        legend.append(
            Line2D(
                [], [], color=INK, alpha=PALE, label=f"pale: in doubt ({shown.is_doubted.sum():,})"
            )
        )
    middles = np.column_stack([x[source] + dx / 2, y[source] + dy / 2])
    legend += [Line2D([], [], linestyle="", label=own) for own in shown.write_delays(ax, middles)]
    shown.explain_if_none(ax)
    if on_globe:  # The map may be cut elsewhere than the data's longitudes are.
        west = regions.west if regions else western_end(model[across].values)
        ax.xaxis.set_major_formatter(lambda own, _: f"{(own - west) % 360 + west:.8g}")
    if legend:
        ax.legend(handles=legend, loc="best", frameon=False)
    if on_globe and coast:
        shores = LineCollection(coastlines(*extent.T), colors=GREY, linewidths=0.6, zorder=0.5)
        ax.add_collection(shores, autolim=False)
    ax.set_aspect(aspect, "datalim")
    up += f" (drawn {stretch:g} times too tall)" * (stretch > 1)
    ax.set(xlabel=across, ylabel=up, title=shown.title)
    return ax


def _draw_regions(ax: Axes, patches: Patches, centres: Floats, names: np.ndarray) -> None:
    corners, sizes = np.hsplit(patches.boxes, 2)
    colours = np.array(patches.colours)[patches.region]
    if sizes.any():
        outlines = corners[:, None] + sizes[:, None] * [[0, 0], [1, 0], [1, 1], [0, 1]]
        ax.add_collection(PolyCollection([*outlines], color=colours, linewidths=0.3, zorder=0))
    else:
        size = np.clip(20_000 / len(corners), 2, 80)
        ax.scatter(corners[:, 0], corners[:, 1], size, colours, zorder=0)
    ax.scatter(centres[:, 0], centres[:, 1], s=12, color=INK, linewidths=0)
    _name(ax, centres, names)


def _name(ax: Axes, points: Floats, names: Iterable[object]) -> None:
    for name, point in zip(names, points, strict=True):
        style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 7}
        ax.annotate(label_of(name), point, (0, 5), **style)
