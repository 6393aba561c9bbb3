"""Where to draw a model's nodes: on a map, on their grid or plane, or else by community."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.graph import strongest_entries
from dask_cgp.drawing.coastlines import globe_aspect, western_end, without_seam
from dask_cgp.drawing.communities import lay_out
from dask_cgp.drawing.patches import Patches
from dask_cgp.errors import InputError
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.prepare.geometry import coordinate_names, globe_names
from dask_cgp.prepare.region_maps import RegionMap, has_mixed_grids

WIDEST = 2.5  # A grid is stretched to about this width over height.


@dataclass(frozen=True)
class Placement:
    kind: Literal["map", "plane", "communities"]
    points: Floats  # (node, 2), across and up; NaN for a node that is not drawn
    axes: tuple[str, ...] = ()
    aspect: float = 1.0  # the length of a unit up, over that of a unit across
    cell: Floats | None = None  # the width and height of a grid's cells
    community: Ints | None = None
    stretch: float = 1.0  # how many times the true aspect that is
    patches: Patches | None = None  # of a model's regions
    is_index: Flags | None = None  # which of those have no place of their own
    west: int = -180  # where the data's own longitudes start

    @classmethod
    def of(cls, model: xr.Dataset, fdr: float | None, chosen: Sequence[str] | None = None) -> Self:
        """Place the nodes that were used. Communities are those of the edges at this `fdr`."""
        chosen = chosen or model.attrs.get("options", {}).get("coordinates")
        regions, used = RegionMap.of_model(model), model["status"].values == USED
        if regions and (field := cls._by_coordinates(regions.field, chosen)):
            patches = Patches.of(
                field.points, regions.weights.region, regions.weights.count, field.cell
            )
            points = field.points[regions.centres]
            # An index has no place, and stands in a row above the field.
            (west, south), (east, north) = np.nanmin(field.points, 0), np.nanmax(field.points, 0)
            lone = np.isnan(points[:, 0]) & has_mixed_grids(regions.cells)
            points[lone, 0] = np.linspace(west, east, lone.sum() + 2)[1:-1]
            points[lone, 1] = north + (north - south) / 4
            return replace(field, points=points, cell=None, patches=patches, is_index=lone)
        if placed := cls._by_coordinates(model, chosen):
            return placed
        source, target, strength, _ = strongest_entries(model, fdr)
        rank, community = np.cumsum(used) - 1, np.full(len(used), -1)
        points = np.full((len(used), 2), np.nan)
        points[used], community[used] = lay_out(rank[source], rank[target], strength, used.sum())
        return cls("communities", points, community=community)

    @property
    def extent(self) -> Floats:
        """Return points that span all that is drawn."""
        if self.patches is None:
            return self.points
        corners, sizes = np.hsplit(self.patches.boxes, 2)
        return np.vstack([corners, corners + sizes, self.points[np.isfinite(self.points[:, 0])]])

    @classmethod
    def _by_coordinates(cls, nodes: xr.Dataset, chosen: Sequence[str] | None) -> Self | None:
        if not (axes := _axes(nodes, chosen)):
            return None
        used = nodes["status"].values == USED
        points = np.column_stack([nodes[name].values for name in axes]).astype(float)
        points[~(known := used & np.isfinite(points).all(axis=1))] = np.nan
        if known.sum() < used.sum() / 2 or not np.ptp(points[known], axis=0).any():
            return None
        across, up = (len(np.unique(own)) for own in points[known].T)
        # Beside an index, a field's cells have lost their dimensions, but still fill a grid.
        fills_grid = has_mixed_grids(nodes) and across * up <= len(points)
        return cls._at(points, axes, fills_grid or set(axes) <= set(nodes.attrs["node_keys"]))

    @classmethod
    def _at(cls, points: Floats, axes: tuple[str, ...], gridded: bool) -> Self:
        on_globe = bool(globe_names(axes)) and np.nanmax(np.abs(points[:, 1])) <= 90
        west = western_end(points[:, 0])
        if on_globe:
            points[:, 0] = without_seam(points[:, 0])
        known = np.isfinite(points[:, 0])
        span = np.ptp(points[known], axis=0).max()
        steps = (np.diff(np.unique(along)) for along in points[known].T)
        cell = np.array([np.median(own) if len(own) else np.nan for own in steps])
        cell = np.nan_to_num(cell, nan=np.nanmax(cell))
        aspect = globe_aspect(points[:, 1]) if on_globe else cell[0] / cell[1] if gridded else 1.0
        room = cell if gridded else span / 100 * np.array([1, 1 / aspect])
        offsets = _offsets_of_shared_places(points[known])
        points[known] += 0.3 * room * offsets
        drawn_cell = cell if gridded and not offsets.any() else None
        stretch = stretch_of(points[known], aspect) if gridded else 1.0
        kind: Literal["map", "plane"] = "map" if on_globe else "plane"
        return cls(
            kind, points, axes, float(aspect * stretch), drawn_cell, stretch=stretch, west=west
        )


def stretch_of(points: Floats, aspect: float) -> float:
    """Return how many times too tall a grid must be drawn, if it is a band too narrow to read."""
    width, height = np.ptp(points, axis=0)
    return float(max(np.floor(width / (WIDEST * aspect * height)), 1.0)) if height else 1.0


def _axes(model: xr.Dataset, chosen: Sequence[str] | None) -> tuple[str, ...]:
    """Return the coordinates to draw across and up by, if there are two."""
    with suppress(InputError):
        names = coordinate_names(model, chosen)
        if len(names) > 1:
            return tuple(globe_names(names)[::-1] or names[:2])
    keys = [key for key in model.attrs["node_keys"] if model[key].dtype.kind in "iuf"]
    return (keys[-1], keys[-2]) if len(keys) > 1 else ()


def _offsets_of_shared_places(points: Floats) -> Floats:
    """Set nodes at one place, such as a station's variables, on a unit circle about it."""
    places = pd.DataFrame(points).groupby([0, 1])
    rank, count = places.cumcount().to_numpy(), places[0].transform("size").to_numpy()
    angles = 2 * np.pi * rank / count
    return np.column_stack([np.cos(angles), np.sin(angles)]) * (count > 1)[:, None]
