"""The graph as a matrix and as a network."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dask_cgp.analysis.graph import strongest_entries
from dask_cgp.plot.ordering import clustered
from dask_cgp.plot.style import BLUE, GREY, ORANGE, axes_or_new, label_of

MOST_PIXELS, MOST_LABELS = 250, 40


def heat_map(model: xr.Dataset, *, fdr: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw the edges, linked nodes side by side. A pixel of many pairs sums their sizes."""
    source, target, strength, _ = strongest_entries(model, fdr, model.sizes["edge"])
    count, ax = model.sizes["node"], axes_or_new(ax, (6.5, 5.5))
    order, pooled = clustered(source, target, strength, count), -(-count // MOST_PIXELS)
    pixel, side = np.argsort(order) // pooled, -(-count // pooled)
    image = np.zeros((side, side))
    np.add.at(image, (pixel[target], pixel[source]), strength if pooled == 1 else abs(strength))
    limit = np.quantile(abs(image[image != 0]), 0.98) if image.any() else 1.0
    colours, lowest, label = "RdBu", -limit, "standardised weight"
    if pooled > 1:
        colours, lowest, label = "Blues", 0.0, f"summed size of {pooled} x {pooled} weights"
    extent = (-0.5, side * pooled - 0.5, side * pooled - 0.5, -0.5)
    shown = ax.imshow(
        image, cmap=colours, vmin=lowest, vmax=limit, extent=extent, interpolation="nearest"
    )
    ax.figure.colorbar(shown, ax=ax, shrink=0.8, label=label)
    if count <= MOST_LABELS:
        names = [label_of(name) for name in model["node"].values[order]]
        ax.set_xticks(range(count), names, rotation=90, fontsize=8)
        ax.set_yticks(range(count), names, fontsize=8)
    ax.set(xlabel="source", ylabel="target", title="Edges, with linked nodes side by side")
    return ax


def network(
    model: xr.Dataset, *, fdr: float | None = None, top: int = 50, ax: Axes | None = None
) -> Axes:
    """Draw the `top` strongest edges as arrows across a circle of the nodes that they touch."""
    source, target, strength, total = strongest_entries(model, fdr, top)
    nodes, ends = np.unique([source, target], return_inverse=True)
    ends, ax = ends.reshape(2, -1), axes_or_new(ax, (6.5, 6.5))
    places = np.argsort(clustered(ends[0], ends[1], strength, len(nodes)))
    angles = 2 * np.pi * places / max(len(nodes), 1)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    for start, stop, weight in zip(
        *points[ends], strength / np.abs(strength).max(initial=1e-300), strict=True
    ):
        # Near neighbours get a wide arc, or their arrow would be too short to see.
        bend = float(np.clip(0.15 / np.linalg.norm(stop - start), 0.15, 3))
        style = {
            "arrowstyle": "-|>",
            "color": BLUE if weight > 0 else ORANGE,
            "lw": 0.4 + 1.4 * abs(weight),
            "alpha": 0.8,
            "shrinkA": 3,
            "shrinkB": 3,
            "connectionstyle": f"arc3,rad={bend}",
        }
        ax.annotate("", tuple(stop), tuple(start), arrowprops=style)
    ax.scatter(
        points[:, 0], points[:, 1], s=np.clip(800 / max(len(nodes), 1), 6, 50), color=GREY, zorder=3
    )
    labels = [label_of(name, 16) for name in model["node"].values[nodes]]
    longest, size = max(map(len, labels), default=0), np.clip(450 / max(len(nodes), 1), 4, 9)
    for label, (x, y), angle in zip(labels, 1.1 * points, np.degrees(angles), strict=True):
        left = 90 < angle < 270
        radial = {"rotation": angle - 180 * left, "ha": "right" if left else "left"}
        turn: dict[str, Any] = radial if longest > 2 or len(nodes) > 40 else {"ha": "center"}
        ax.text(x, y, label, rotation_mode="anchor", va="center", fontsize=size, **turn)
    reach = 1.25 + longest * size / 130
    signs = [
        Line2D([], [], color=c, label=word) for c, word in ((BLUE, "raises"), (ORANGE, "lowers"))
    ]
    ax.legend(handles=signs, frameon=False, loc="lower right")
    ax.set(
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        aspect=1,
        title=f"The {len(source):,} strongest of {total:,} edges",
    )
    ax.set_axis_off()
    return ax
