"""Where the nodes are: on the globe, in kilometres, or in a flat space, in its own unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from dask_cgp.errors import InputError, listing
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.prepare.nodes import free_name, node_identities

EARTH_RADIUS = 6371.0
FLAT_NAMES = ("x", "y", "node_z")
LATITUDES, LONGITUDES = ("lat", "latitude", "nav_lat"), ("lon", "long", "longitude", "nav_lon")


def globe_names(names: Sequence[str]) -> list[str]:
    """Return the latitude's and the longitude's names, if both are among these."""
    found = [[n for n in names if n.lower() in kind] for kind in (LATITUDES, LONGITUDES)]
    return [kind[0] for kind in found] if all(found) else []


@dataclass(frozen=True)
class Geometry:
    points: Floats  # (node, axis); on the globe, in three dimensions
    on_globe: bool
    names: np.ndarray

    @classmethod
    def of(cls, coords: xr.Dataset, chosen: Sequence[str] | None) -> Self:
        numeric = [str(name) for name in coords.coords if coords[name].dtype.kind in "iuf"]
        chosen = [
            free_name(name) for name in ([chosen] if isinstance(chosen, str) else chosen or ())
        ]
        chosen = list(chosen or globe_names(numeric) or [n for n in numeric if n in FLAT_NAMES])
        if not chosen or not set(chosen) <= set(numeric):
            raise InputError(
                f"Distances need the nodes' coordinates{(chosen and ' ' + listing(chosen)) or ''}. "
                f"The nodes have: {listing(coords.coords)}. Give them lat and lon, or name numeric "
                "ones with coordinates= (--coordinates)."
            )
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

    def within(self, distance: float) -> csr_array:
        """Return ones for the pairs no further apart than this, each node with itself included."""
        if self.on_globe:
            distance = 2 * EARTH_RADIUS * np.sin(min(distance / EARTH_RADIUS, np.pi) / 2)
        pairs = KDTree(self.points).query_pairs(distance * (1 + 1e-12), output_type="ndarray")
        own = np.arange(len(self.points))
        ends = np.hstack([pairs.T, pairs.T[::-1], [own, own]])
        return csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(own),) * 2)
