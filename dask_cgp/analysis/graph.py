"""The fitted graph as a table and as matrices."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.model import adjacency_of, check_model, is_polynomial, later_filters_of
from dask_cgp.numerics.polynomials import filter_matrices


def edges(model: xr.Dataset) -> pd.DataFrame:
    """List the edges, largest absolute weight first, without self-loops.

    `source` drives `target`: one more unit of the source now adds `weight` units to the
    target's prediction for the next step. On a grid, each end's coordinates follow.
    """
    check_model(model)
    source, target, weight = (model[name].values for name in ("source", "target", "weight"))
    listed = np.flatnonzero(source != target)
    listed = listed[np.argsort(-np.abs(weight[listed]), kind="stable")]
    ends = {"source": source[listed], "target": target[listed]}
    columns = {end: model["node"].values[nodes] for end, nodes in ends.items()}
    columns["weight"] = weight[listed]
    if len(keys := model.attrs["node_keys"]) > 1:
        for end, nodes in ends.items():
            columns |= {f"{end}_{key}": model[key].values[nodes] for key in keys}
    return pd.DataFrame(columns)


def adjacency(model: xr.Dataset) -> csr_array:
    """Return `A[target, source]` over all the input nodes, diagonal included."""
    check_model(model)
    return adjacency_of(model)


def filters(model: xr.Dataset) -> list[csr_array]:
    """Return one matrix per lag: `P_i(A, c)`, or `R_i` for the VAR methods.

    Powers of A fill in, so on a large graph these can be far bigger than the model.
    """
    first = adjacency(model)
    if is_polynomial(model):
        return filter_matrices(first, model["c"].values)
    return [first, *later_filters_of(model)]
