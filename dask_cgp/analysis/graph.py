"""The fitted graph as a table and as matrices."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.analysis.firm_edges import doubts_in_words, stand_ins_of, why_unexamined
from dask_cgp.domains import check_number, check_whole
from dask_cgp.errors import InputError
from dask_cgp.model import (
    adjacency_of,
    check_model,
    dynamics_of,
    pairs_of,
    random_walks_of,
)
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import filter_matrices
from dask_cgp.prepare.geometry import FLAT_NAMES, globe_names
from dask_cgp.stored import StoredModel

NORMAL_95 = 1.959964


def edges(
    model: xr.Dataset,
    fdr: float | None = None,
    *,
    details: bool = False,
    firm: bool = False,
    sort: Literal["weight", "strength"] = "weight",
) -> pd.DataFrame:
    """List the edges, largest absolute weight first, without self-loops.

    `source` drives `target` in the sense of Granger causality: one more unit of the source now
    adds `weight` units to the target's prediction `lag` steps later, by default the next.
    A pair that acts at several delays is listed once, at the one with most evidence.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    fdr : float, optional
        The false discovery rate. The model keeps every edge that helps prediction; `fdr=0.05`
        lists only those to believe, of which about 5% are expected to be false. It needs the
        q-values of the refined method.
    details : bool, default False
        Append each edge's delay, strength, estimate, interval, stand-ins and doubts.
    firm : bool, default False
        Keep only the edges with no doubt: those to quote. They all pass at `fdr=0.05`.
    sort : {"weight", "strength"}, default "weight"
        Which is to be largest first. The weight is in the data's units; the strength has none.

    Returns
    -------
    pandas.DataFrame
        A row per edge: the labels `source` and `target`, `weight` and, from the refined method,
        `z` and `q_value`. On a grid, each end's coordinates follow, such as `source_lat`.
        Then comes `lag`, if any listed edge has a delay other than 1. With `details` it always
        does, and so do `strength`, the weight between standardised series; `std_error`, `lower`
        and `upper`, the standard error and 95% interval of `estimate`, which is the weight that
        was tested, unshrunk; `stand_ins`, a tuple of the other sources that would do as well,
        likeliest first; and `doubt`, in words, or "" if there is none. Only the refined method
        fills those after `strength`, and it looks for stand-ins where `q_value` is at most 0.05.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> table = cgp.edges(model)
    >>> list(table), len(table)
    (['source', 'target', 'weight'], 60)
    """
    check_model(model)
    if sort not in ("weight", "strength"):
        raise InputError(f"sort must be 'weight' or 'strength'; got {sort!r}.")
    pairs = discovered(model, fdr)
    order = np.argsort(-np.abs(pairs[sort]), kind="stable")
    if firm:
        if reason := why_unexamined(model):
            raise InputError(f"No edge can be called firm: {reason}")
        order = order[doubts_in_words(model, pairs)[order] == ""]
    pairs = {name: column[order] for name, column in pairs.items()}
    columns: dict[str, np.ndarray] = {n: pairs[n] for n in ("weight", "z", "q_value") if n in pairs}
    table, columns = labelled_pairs(model, pairs["source"], pairs["target"], columns), {}
    if details or (pairs["lag"] != 1).any():
        columns["lag"] = pairs["lag"]
    if details:
        error, centre = (
            pairs.get(name, np.full(len(order), np.nan)) for name in ("std_error", "debiased")
        )
        columns |= {
            "strength": pairs["strength"],
            "std_error": error,
            "lower": centre - NORMAL_95 * error,
            "upper": centre + NORMAL_95 * error,
            "estimate": centre,
            "stand_ins": stand_ins_of(model, pairs),
            "doubt": doubts_in_words(model, pairs),
        }
    return table.assign(**columns)


def labelled_pairs(
    model: xr.Dataset,
    source: Ints,
    target: Ints,
    columns: dict[str, np.ndarray],
    with_places: bool = False,
) -> pd.DataFrame:
    """Return a table of the ends' labels, these columns and, on a grid, the ends' coordinates.

    `with_places`, it also has those of nodes that are not on a grid.
    """
    ends, names = {"source": source, "target": target}, [str(name) for name in model.coords]
    columns = {end: model["node"].values[nodes] for end, nodes in ends.items()} | columns
    keys = model.attrs["node_keys"]
    keys = [*keys, *globe_names(names)] if len(keys) > 1 else []
    if with_places:
        keys += globe_names(names) or [name for name in FLAT_NAMES if name in names]
    for end, nodes in ends.items():
        columns |= {f"{end}_{key}": model[key].values[nodes] for key in keys}
    return pd.DataFrame(columns)


def strongest_entries(
    model: xr.Dataset, fdr: float | None, top: int | None = None
) -> tuple[Ints, Ints, Floats, int]:
    """Return the positions and strengths of the `top` edges, and how many edges there are.

    Strength is the weight between standardised series, which units do not sway.
    """
    check_model(model)
    check_whole("top", 0 if top is None else top, 0)
    pairs = discovered(model, fdr)
    shown = np.argsort(-np.abs(pairs["strength"]), kind="stable")[:top]
    return (
        pairs["source"][shown],
        pairs["target"][shown],
        pairs["strength"][shown],
        len(pairs["lag"]),
    )


def discovered(model: xr.Dataset, fdr: float | None) -> dict[str, np.ndarray]:
    """Return `pairs_of` the model, or those that are found at a false discovery rate."""
    pairs = pairs_of(model)
    if fdr is None:
        return pairs
    check_number("fdr", fdr, 0.0, 1.0)
    if not StoredModel(model).has_tests:
        raise InputError(
            f"A model from method {model.attrs['method']!r} has no q-values. Fit with "
            'method="refined", or leave fdr out.'
        )
    return {name: column[pairs["q_value"] <= fdr] for name, column in pairs.items()}


def adjacency(model: xr.Dataset) -> csr_array:
    """Return the graph's matrix A, which is also the filter of lag 1.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.

    Returns
    -------
    scipy.sparse.csr_array
        `A[target, source]` in the data's units, over all the input nodes in their order, diagonal
        included. An excluded node's row and column are empty. A node that was differenced
        automatically has 1 added on the diagonal.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> matrix = cgp.adjacency(model)
    >>> matrix.shape, matrix.nnz
    ((10, 10), 70)
    """
    check_model(model)
    return adjacency_of(model)


def filters(model: xr.Dataset) -> list[csr_array]:
    """Return the model as a vector autoregression: one matrix per lag.

    They hold every sparse term: own lags, edges with a delay, and automatic differences. Only
    factors lie outside them. Powers of A fill in, so on a large graph they can be far bigger than
    the model.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.

    Returns
    -------
    list of scipy.sparse.csr_array
        The `[target, source]` matrices from lag 1 on: `P_i(A, c)`, or `R_i` for the VAR methods.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> [matrix.shape for matrix in cgp.filters(model)]
    [(10, 10), (10, 10)]
    """
    check_model(model)
    dynamics = dynamics_of(model)
    if dynamics.c is None:
        return list(dynamics.matrices)
    matrices = filter_matrices(dynamics.matrices[0], model["c"].values)
    for lag, (direct, _) in dynamics.free.by_lag.items() if dynamics.free else ():
        matrices[lag - 1] = matrices[lag - 1] + direct
    if "differenced" not in model:
        return matrices
    # With D the random walks, x[k] - D x[k - 1] = sum_i F_i (x[k - i] - D x[k - i - 1]).
    walks = sparse.diags_array(random_walks_of(model).astype(float), format="csr")
    carried = [walks, *(-matrix @ walks for matrix in matrices[:-1])]
    return [own + other for own, other in zip(matrices, carried, strict=True)]
