"""Where the nodes are: on the globe, in kilometres, or in a flat space, in its own unit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from scipy import special
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from dask_cgp.conventions import LATITUDES, LONGITUDES, area_variable, is_latitude, is_longitude
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.prepare.dimensions import free_name, node_coords, node_identities

EARTH_RADIUS = 6371.0
FLAT_NAMES = ("x", "y", "node_z")
AREA_NAMES = ("area", "cell_area", "areacella", "areacello")


def globe_names(names: Sequence[str]) -> list[str]:
    """Return the latitude's and the longitude's names, if both are among these."""
    found = [[n for n in names if n.lower() in kind] for kind in (LATITUDES, LONGITUDES)]
    return [kind[0] for kind in found] if all(found) else []


def coordinate_names(nodes: xr.Dataset, chosen: Sequence[str] | None) -> list[str]:
    """Return the node coordinates that say where nodes are: those chosen, or the usual ones."""
    own = [str(name) for name, coord in nodes.coords.items() if coord.dims == ("node",)]
    numeric = [name for name in own if nodes[name].dtype.kind in "iuf"]
    names = [free_name(name) for name in ([chosen] if isinstance(chosen, str) else chosen or ())]
    names = names or globe_names(numeric) or [name for name in FLAT_NAMES if name in numeric]
    if not names or not set(names) <= set(numeric):
        raise InputError(
            f"This needs the nodes' coordinates ({listing(names) or 'lat and lon, or x and y'}), "
            f"and the nodes have: {listing(own)}. Add them, or name other numeric ones with "
            "coordinates= (--coordinates)."
        )
    return names


def cell_areas(field: xr.DataArray, dims: Sequence[Hashable], cells: xr.Dataset) -> Floats:
    """Return relative areas: a coordinate's, or else a grid's own. Any other nodes count alike.

    `cells` has the coordinates of the field's `dims`, along one dimension.
    """
    measure = area_variable(field.attrs | field.encoding)
    usual = [name for name in cells.coords if str(name).lower() in AREA_NAMES]
    for name in [free_name(measure), *usual] if measure else usual:
        if name in cells.coords and cells[name].dtype.kind in "iuf":
            return np.nan_to_num(cells[name].values.astype(float)).clip(0)
    axes = [field[dim] for dim in dims if field.sizes[dim] > 1 and field[dim].dtype.kind in "iuf"]
    if measure and not any(is_latitude(axis.name, axis.attrs) for axis in axes):
        warn(
            f"The data's cell_measures names {measure!r}, which they lack, so their cells may be "
            f"weighted wrongly. Add it as a coordinate, as with assign_coords({measure}=areas)."
        )
    areas = xr.Variable(dims, np.ones([field.sizes[dim] for dim in dims]))
    for axis in axes:
        areas = areas * xr.Variable(axis.dims, _widths(axis))
    return areas.values.ravel()


def with_cell_areas(joined: xr.DataArray) -> xr.DataArray:
    """Give variables on different grids their areas, which their cells side by side do not show."""
    areas = []
    for field in joined.encoding["fields"]:
        dims = [dim for dim in field.dims if dim not in joined.dims[:-1]]
        areas.append(cell_areas(field, dims, node_coords(field, dims)) if dims else np.ones(1))
    others = [name for name in joined.coords if str(name).lower() in AREA_NAMES]
    return joined.drop_vars(others).assign_coords(cell_area=("node", np.concatenate(areas)))


def _widths(axis: xr.DataArray) -> Floats:
    """Return what each place along one dimension of a grid adds to the area of its cells."""
    on_meridian = is_latitude(axis.name, axis.attrs)
    is_flat = free_name(axis.name).lower() in FLAT_NAMES
    if not (on_meridian or is_flat or is_longitude(axis.name, axis.attrs)):
        return np.ones(axis.size)
    along, place = np.unique_inverse(axis.values.astype(float))
    # The nearer neighbour gives the width, as the other may lie across a seam or a hole.
    steps = np.pad(np.diff(along), 1, constant_values=np.inf)
    widths = np.minimum(steps[:-1], steps[1:])
    return (widths * np.abs(np.cos(np.radians(along))) if on_meridian else widths)[place]


@dataclass(frozen=True)
class Geometry:
    points: Floats  # (node, axis); on the globe, in three dimensions
    on_globe: bool
    names: np.ndarray

    @classmethod
    def of(cls, coords: xr.Dataset, chosen: Sequence[str] | None) -> Self:
        chosen = coordinate_names(coords, chosen)
        names = np.asarray(node_identities(coords))
        if len(chosen) != 2 or not globe_names(chosen):
            return cls(np.column_stack([coords[name].values for name in chosen]), False, names)
        lat, lon = (np.radians(coords[name].values.astype(float)) for name in globe_names(chosen))
        if (np.abs(lat) > np.pi / 2 + 1e-6).any():
            raise InputError("Some latitudes lie beyond the poles. Are lat and lon swapped?")
        axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return cls(EARTH_RADIUS * np.column_stack(axes), True, names)

    def of_nodes(self, nodes: Ints) -> Self:
        if (lost := ~np.isfinite(self.points[nodes]).all(axis=1)).any():
            raise InputError(
                f"No coordinates for {listing(self.names[nodes][lost])}. Give them some."
            )
        return replace(self, points=self.points[nodes], names=self.names[nodes])

    def distance_graph(self, neighbors: int, length_scale: float | None) -> csr_array:
        """Return the paper's undirected graph: `exp(-d^2)` to the nearest nodes, normalised.

        d is in units of `length_scale`, by default the median distance to a neighbour.
        """
        count = len(self.points)
        neighbors = min(neighbors, count - 1)
        lengths, nearest = KDTree(self.points).query(self.points, range(1, neighbors + 2))
        # Among nodes at one place, a node need not come first in its own list.
        others = np.argsort(nearest == np.arange(count)[:, None], kind="stable")[:, :-1]
        lengths, nearest = (np.take_along_axis(part, others, 1) for part in (lengths, nearest))
        if self.on_globe:
            lengths = 2 * EARTH_RADIUS * np.arcsin(np.minimum(lengths / (2 * EARTH_RADIUS), 1))
        unit = length_scale or (np.median(lengths) if lengths.any() else 0.0) or 1.0
        # In logarithms, since a remote node's weights all underflow before they are normalised.
        logs = -((lengths / unit) ** 2)
        totals = special.logsumexp(logs, axis=1)
        weights = np.exp(logs - (totals[:, None] + totals[nearest]) / 2)
        places = np.repeat(np.arange(count), neighbors), nearest.ravel()
        graph = csr_array((weights.ravel(), places), shape=(count, count))
        return graph.maximum(graph.T).tocsr()

    def mean_neighbours(self, distance: float) -> float:
        points = self.points[np.isfinite(self.points).all(axis=1)]
        sample = points[:: len(points) // 200 + 1]
        counts = KDTree(points).query_ball_point(sample, self._chord(distance), return_length=True)
        return float(counts.sum() / max(len(sample), 1))

    def _chord(self, distance: float) -> float:
        if self.on_globe:
            distance = 2 * EARTH_RADIUS * np.sin(min(distance / EARTH_RADIUS, np.pi) / 2)
        return distance * (1 + 1e-12)

    def within(self, distance: float) -> csr_array:
        """Return ones for the pairs no further apart than this, each node with itself included."""
        pairs = KDTree(self.points).query_pairs(self._chord(distance), output_type="ndarray")
        own = np.arange(len(self.points))
        ends = np.hstack([pairs.T, pairs.T[::-1], [own, own]])
        return csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(own),) * 2)
