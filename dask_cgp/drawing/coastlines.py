"""The coasts around some nodes, from Natural Earth's land at 1:50 million (public domain)."""

import functools
import json
from importlib import resources

import numpy as np

from dask_cgp.numerics.arrays import Floats

# In degrees. The data are good to some kilometres, which would mislead on a map of one town.
SMALLEST_MAP = 1.0
FINEST_DETAIL = 1 / 3000  # as a share of the map


def without_seam(longitudes: Floats) -> Floats:
    """Count from 0 or from -180, whichever keeps the nodes together."""
    choices = (longitudes + 180) % 360 - 180, longitudes % 360
    return min(choices, key=lambda values: np.round(np.nanmax(values) - np.nanmin(values), 6))


def western_end(longitudes: Floats) -> int:
    """Return where some longitudes are counted from: 0, or -180."""
    return 0 if np.nanmax(longitudes) > 180 else -180


def globe_aspect(latitudes: Floats) -> float:
    """Return the length of a degree of latitude over one of longitude, amid these places."""
    return float(1 / max(np.cos(np.radians(np.nanmean(latitudes))), 0.2))


def coastlines(longitudes: Floats, latitudes: Floats) -> list[Floats]:
    """Return (point, 2) lines of longitude and latitude, around these places and in their frame."""
    places = np.column_stack([longitudes, latitudes])
    places = places[np.isfinite(places).all(axis=1)]
    if not len(places) or np.abs(places[:, 1]).max() > 90:
        return []
    low, high = places.min(axis=0), places.max(axis=0)
    if (span := (high - low).max()) < SMALLEST_MAP:
        return []
    middle, reach, lines = (low + high) / 2, np.minimum(1.5 * span, 200.0), []
    for turn in (-360, 0, 360):
        points = _shores() + np.array([turn, 0])
        points[~(np.abs(points - middle) <= reach).all(axis=1)] = np.nan
        cells = np.nan_to_num(np.round(points / (FINEST_DETAIL * span)), nan=1e9)
        points = points[np.append(True, np.diff(cells, axis=0).any(axis=1))]
        pieces = np.split(points, np.flatnonzero(np.isnan(points[:, 0])))
        lines += [piece[1:] for piece in pieces if len(piece) > 3]
    return lines


@functools.cache
def _shores() -> Floats:
    """Return all the lines end to end, each after a row of NaN."""
    file = resources.files("dask_cgp.drawing").joinpath("natural_earth/land-50m.json")
    topology = json.loads(file.read_bytes())
    scale, origin = (topology["transform"][name] for name in ("scale", "translate"))
    # TopoJSON stores each point as whole steps from the one before.
    arcs = [np.cumsum(arc, axis=0) for arc in topology["arcs"]]
    points = np.vstack([part for arc in arcs for part in ([[np.nan] * 2], arc * scale + origin)])
    points[points[:, 1] < -89] = np.nan  # The pole closes Antarctica's outline, and is no coast.
    across_seam = np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180) + 1
    return np.insert(points, across_seam, np.nan, axis=0)
