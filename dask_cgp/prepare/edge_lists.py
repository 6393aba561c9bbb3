"""Edges that the user names by their ends' labels."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.errors import InputError, listing
from dask_cgp.numerics.arrays import Ints
from dask_cgp.prepare.nodes import node_identities

ANY = -2


def edge_matrix(edges: Any, coords: xr.Dataset, option: str) -> csr_array:
    """Return ones at `[target, source]`. An end that is None stands for every other node."""
    count = coords.sizes["node"]
    if edges is None:
        return csr_array((count, count))
    source, target = edge_ends(edges, coords, option)
    if ((source == ANY) & (target == ANY)).any():
        raise InputError(f"An edge in {option} has neither a source nor a target. Give it one.")
    named = (source != ANY) & (target != ANY)
    pairs = [np.stack([target[named], source[named]])]
    for row in np.flatnonzero(~named):
        node = max(source[row], target[row])
        ends = [np.full(count - 1, node), np.delete(np.arange(count), node)]
        pairs.append(np.stack(ends if source[row] == ANY else ends[::-1]))
    places = np.hstack(pairs)
    return csr_array((np.ones(places.shape[1]), tuple(places)), shape=(count, count)).sign()


def edge_ends(edges: Any, coords: xr.Dataset, option: str) -> tuple[Ints, Ints]:
    """Return the positions of the sources and of the targets."""
    try:
        if isinstance(edges, pd.DataFrame):
            edges = zip(edges["source"], edges["target"], strict=True)
        pairs = [(pair,) if isinstance(pair, str) else tuple(pair) for pair in edges]
        sources, targets = [s for s, _ in pairs], [t for _, t in pairs]
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{option} must be a list of (source, target) pairs, or a table with those columns."
        ) from None
    ends = node_positions(sources + targets, coords, option)
    return ends[: len(pairs)], ends[len(pairs) :]


def node_positions(wanted: list[Any], coords: xr.Dataset, option: str) -> Ints:
    """Return where these labels are among the nodes, and `ANY` for None."""
    # On a grid, a node goes by its number or by its coordinates. A CSV file spells 7 as "7".
    labels = coords["node"].values.tolist()
    places: dict[Any, int] = {}
    for names in (map(str, labels), node_identities(coords), labels):
        places |= {name: place for place, name in enumerate(names)}

    def place_of(label: Any) -> int:
        if not isinstance(label, tuple) and pd.isna(label):
            return ANY
        return places.get(label, places.get(str(label), -1))

    ends = np.array([place_of(label) for label in wanted], int)
    if (ends == -1).any():
        unknown = (label for label, end in zip(wanted, ends, strict=True) if end == -1)
        raise InputError(
            f"{option} names nodes that the data lack: {listing(dict.fromkeys(unknown))}. The "
            f"data have: {listing(labels, most=5)}."
        )
    return ends
