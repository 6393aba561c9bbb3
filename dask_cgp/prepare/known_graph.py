"""A graph that the user hands in."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.errors import InputError
from dask_cgp.model import check_model
from dask_cgp.prepare.edge_lists import ANY, edge_ends, edge_matrix
from dask_cgp.prepare.nodes import node_identities


def known_graph(graph: Any, coords: xr.Dataset) -> tuple[csr_array, bool]:
    """Return `A[target, source]` over all input nodes, and whether it came with weights."""
    count = coords.sizes["node"]
    if sparse.issparse(graph) or isinstance(graph, np.ndarray):
        if graph.shape != (count, count) or graph.dtype.kind not in "biuf":
            raise InputError(
                f"A graph given as a matrix must be real and {count} x {count}, a row for each "
                f"target; this one is {graph.dtype} of shape {graph.shape}."
            )
        return _checked(csr_array(graph, dtype=float, copy=True)), graph.dtype != bool
    if isinstance(graph, xr.Dataset):
        check_model(graph)
        ends = {
            end: list(node_identities(graph)[graph[end].values]) for end in ("source", "target")
        }
        graph = pd.DataFrame(ends | {"weight": graph["weight"].values})
    if not isinstance(graph, pd.DataFrame) or "weight" not in graph:
        return edge_matrix(graph, coords, "graph"), False
    source, target = edge_ends(graph, coords, "graph")
    if ANY in source or ANY in target or pd.Index(source * count + target).has_duplicates:
        raise InputError("Each edge of graph needs a source and a target, and may appear once.")
    weights = pd.to_numeric(graph["weight"], errors="coerce").to_numpy(float, na_value=np.nan)
    return _checked(csr_array((weights, (target, source)), shape=(count, count))), True


def _checked(matrix: csr_array) -> csr_array:
    if not np.isfinite(matrix.data).all():
        raise InputError("Every weight of graph must be a finite number.")
    matrix.eliminate_zeros()
    return matrix
