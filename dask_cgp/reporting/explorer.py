"""The nodes, edges and links that the report's script draws, as plain columns."""

from typing import Any

import numpy as np
import xarray as xr

from dask_cgp.analysis.firm_edges import stand_in_positions, why_unexamined
from dask_cgp.analysis.graph import edges
from dask_cgp.analysis.summary import usual_fdr
from dask_cgp.drawing.coastlines import coastlines
from dask_cgp.drawing.placement import Placement
from dask_cgp.errors import printable
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.prepare.dimensions import readable_names

MOST_EDGES, MOST_LINKS = 200_000, 100_000
DIGITS = 5


def graph_data(model: xr.Dataset, links: dict[str, np.ndarray] | None) -> dict[str, Any]:
    """Return what `page/graph.js` reads. An edge's ends are positions among the nodes."""
    table, labels = edges(model, details=True), model.indexes["node"]
    names = ("weight", "strength", "estimate", "lower", "upper", "lag", "q_value")
    columns = {end: labels.get_indexer(table[end]) for end in ("source", "target")}
    columns |= {name: table[name].to_numpy() for name in names if name in table}
    doubts, columns["doubt"] = np.unique(table["doubt"].to_numpy(str), return_inverse=True)
    columns["stand_ins"] = np.fromiter(stand_in_positions(model, columns), object, len(table))
    status, fdr = model["status"].values, usual_fdr(model)
    return {
        "names": node_names(model, np.arange(len(status))),
        "excluded": {int(node): str(status[node]) for node in np.flatnonzero(status != USED)},
        "fdr": fdr,
        "doubts": None if why_unexamined(model) else doubts.tolist(),
        "places": _places(Placement.of(model, fdr)),
        "edges": _pairs(columns, "strength", MOST_EDGES),
        "links": links and _pairs(links, "partial_correlation", MOST_LINKS),
    }


def node_names(model: xr.Dataset, nodes: Ints) -> list[str]:
    """Return the labels as text. A cell of a grid is named by its coordinates."""
    keys, names = model.attrs["node_keys"], readable_names(model)[nodes]

    def words(key: str) -> list[str]:
        values = model[key].values[nodes]
        if len(keys) == 1 or values.dtype.kind not in "iuf":
            return list(map(str, values))
        return [f"{key} {value:.7g}" for value in names.get_level_values(keys.index(key))]

    return [printable(", ".join(parts)) for parts in zip(*map(words, keys), strict=True)]


def _pairs(columns: dict[str, np.ndarray], size: str, most: int) -> dict[str, Any]:
    """Keep the surest pairs, and list them strongest first."""
    weakness = -np.abs(columns[size])
    q = columns.get("q_value", np.zeros(len(weakness)))
    kept, left_out = np.split(np.lexsort((weakness, q)), [most])
    kept = kept[np.argsort(weakness[kept], kind="stable")]
    # q-values stay exact, so that the page lists at each rate just what `edges` does.
    listed = {
        name: own[kept].tolist()
        if own.dtype.kind in "iuO"
        else _listed(own[kept], name == "q_value")
        for name, own in columns.items()
    }
    return listed | {
        "left_out": len(left_out),
        "first_left_out_q": float(q[left_out[0]]) if len(left_out) else None,
    }


def _listed(values: Floats, exact: bool = False, digits: int = DIGITS) -> list[float | None]:
    """JSON has no NaN."""
    numbers = values.tolist() if exact else (float(f"{own:.{digits}g}") for own in values.tolist())
    return [
        own if finite else None for own, finite in zip(numbers, np.isfinite(values), strict=True)
    ]


def _places(placement: Placement) -> dict[str, Any]:
    (x, y), patches = placement.points.T, placement.patches
    shores = coastlines(*placement.extent.T) if placement.kind == "map" else []
    return {
        "kind": placement.kind,
        "x": _listed(x, digits=9),
        "y": _listed(y, digits=9),
        "axes": placement.axes,
        "west": placement.west,
        "aspect": placement.aspect,
        "stretch": placement.stretch,
        "patches": patches
        and {
            "boxes": patches.boxes.round(6).tolist(),
            "region": patches.region.tolist(),
            "colours": patches.colours,
        },
        "cell": None if placement.cell is None else placement.cell.tolist(),
        "community": None if placement.community is None else placement.community.tolist(),
        "coastlines": [line.round(2).ravel().tolist() for line in shores],
    }
