"""Signal processing on a fitted graph, with A as the shift.

A signal is a DataArray with a `node` dimension, or an array whose last axis is the nodes.
"""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dask_cgp.domains import check_whole
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.model import USED, adjacency_of, check_model, is_polynomial
from dask_cgp.numerics.graph_filters import HIGHEST_POWER
from dask_cgp.numerics.sparse_products import rescaled

__all__ = [
    "fourier_basis",
    "fourier_transform",
    "frequency_response",
    "graph_filter",
    "inverse_fourier_transform",
    "shift",
]

MOST_NODES = 3000
WORST_CONDITION = 1e7


def shift(model: xr.Dataset, signal: ArrayLike, times: int = 1) -> xr.DataArray:
    """Shift a signal along the graph's edges.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    signal : xarray.DataArray or array_like
        Values along a `node` dimension, matched by label, or else along the last axis.
    times : int, default 1
        How often to shift it.

    Returns
    -------
    xarray.DataArray
        `A^times signal`, over the model's nodes and the signal's other dimensions.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> by_hand = cgp.adjacency(model) @ data[0].values
    >>> bool(abs(cgp.gsp.shift(model, data[0]) - by_hand).max() < 1e-9)
    True
    """
    check_whole("times", times, 0)
    return graph_filter(model, signal, [0.0] * times + [1.0])


def graph_filter(
    model: xr.Dataset, signal: ArrayLike, coefficients: Sequence[float]
) -> xr.DataArray:
    """Apply a polynomial in A to a signal, in sparse products.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    signal : xarray.DataArray or array_like
        Values along a `node` dimension, matched by label, or else along the last axis.
    coefficients : sequence of float
        The polynomial's coefficients, from the power 0 up.

    Returns
    -------
    xarray.DataArray
        `sum_j coefficients[j] A^j signal`, over the model's nodes and the signal's other
        dimensions.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> cgp.gsp.graph_filter(model, data, [1.0, -0.5]).dims  # x - 0.5 A x
    ('time', 'node')
    """
    check_model(model)
    adjacency, weights = adjacency_of(model), np.asarray(coefficients, float)

    def horner(values: np.ndarray) -> np.ndarray:
        total = np.zeros_like(values)
        for weight in weights[::-1]:
            total = weight * values + total @ adjacency.T
        return total

    labelled = _labelled(model, signal)
    return _along_nodes(horner, labelled, "node").transpose(*labelled.dims)


def fourier_basis(model: xr.Dataset) -> xr.DataArray:
    """Return the graph Fourier basis: A's eigenvectors, smoothest first.

    The basis is dense, so it takes at most 3,000 used nodes. A defective A has none.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.

    Returns
    -------
    xarray.DataArray
        Complex vectors of unit length over the used nodes, as (node, frequency). Each frequency has
        its `eigenvalue` and its total `variation`, `|1 - eigenvalue / spectral radius|`.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> dict(cgp.gsp.fourier_basis(model).sizes)
    {'node': 10, 'frequency': 10}
    """
    check_model(model)
    used = np.flatnonzero(model["status"].values == USED)
    if len(used) > MOST_NODES:
        raise InputError(
            f"A Fourier basis is dense, and limited to {MOST_NODES:,} nodes; the model has "
            f"{len(used):,}. shift and graph_filter work at any size."
        )
    scale = model["scale"].values[used]
    values, vectors = np.linalg.eig(rescaled(adjacency_of(model)[used][:, used], scale).toarray())
    if not (condition := np.linalg.cond(vectors)) < WORST_CONDITION:
        raise InputError(
            f"A is defective, or nearly (its eigenvectors have condition {condition:.1e}), as "
            "graphs with few cycles are. It has no Fourier basis; shift and graph_filter still "
            "work."
        )
    variation = np.abs(1 - values / (np.abs(values).max() or 1.0))
    order = np.lexsort((values.imag, variation.round(12)))
    vectors = (scale[:, None] * vectors[:, order]).astype(complex)
    coords = {
        "node": model["node"].values[used],
        "eigenvalue": ("frequency", values[order].astype(complex)),
        "variation": ("frequency", variation[order]),
    }
    return xr.DataArray(vectors / np.linalg.norm(vectors, axis=0), coords, ("node", "frequency"))


def fourier_transform(model: xr.Dataset, signal: ArrayLike) -> xr.DataArray:
    """Return a signal's coefficients in `fourier_basis`.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    signal : xarray.DataArray or array_like
        Values along a `node` dimension, matched by label, or else along the last axis.

    Returns
    -------
    xarray.DataArray
        The complex spectrum, with a last dimension `frequency` in place of `node`, and its
        coordinates `eigenvalue` and `variation`.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> cgp.gsp.fourier_transform(model, data).dims
    ('time', 'frequency')
    """
    basis = fourier_basis(model)
    own = _labelled(model, signal).sel(node=basis["node"])
    spectrum = _along_nodes(lambda rows: np.linalg.solve(basis.values, rows.T).T, own, "frequency")
    return spectrum.assign_coords(basis.isel(node=0, drop=True).coords)


def inverse_fourier_transform(model: xr.Dataset, spectrum: xr.DataArray) -> xr.DataArray:
    """Return the signal that has these coefficients in `fourier_basis`.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    spectrum : xarray.DataArray
        Coefficients along `frequency`, as from `fourier_transform`.

    Returns
    -------
    xarray.DataArray
        The signal on the used nodes, with `node` in place of `frequency`. It is real if the
        coefficients come in conjugate pairs.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> spectrum = cgp.gsp.fourier_transform(model, data)
    >>> bool(abs(cgp.gsp.inverse_fourier_transform(model, spectrum) - data).max() < 1e-9)
    True
    """
    signal = xr.dot(spectrum.reset_coords(drop=True), fourier_basis(model), dim="frequency")
    return (
        signal.copy(data=signal.values.real)
        if abs(signal.imag).max() <= 1e-7 * abs(signal).max()
        else signal
    )


def frequency_response(model: xr.Dataset) -> xr.DataArray:
    """Return the gain of each lag's filter at each graph frequency.

    Parameters
    ----------
    model : xarray.Dataset
        A model whose filters are polynomials in A, which those of the VAR methods are not. Terms
        beside the graph process are left out, with a warning.

    Returns
    -------
    xarray.DataArray
        The complex `gain`, as (lag, frequency), with the coordinates `eigenvalue` and `variation`.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> dict(cgp.gsp.frequency_response(model).sizes)
    {'lag': 2, 'frequency': 10}
    """
    basis = fourier_basis(model)
    if not is_polynomial(model):
        raise InputError(
            f"The filters of method {model.attrs['method']!r} are not polynomials in A."
        )
    if {"differenced", "factor_weights"} & model.keys() or model.sizes.get("direct"):
        warn(
            "The gain is that of the graph process alone, without the model's own lags, delayed "
            "edges, factors or differences. cgp.filters gives all of its sparse terms."
        )
    c = model["c"].isel(power=slice(HIGHEST_POWER + 1))
    return (c * basis["eigenvalue"] ** c["power"]).sum("power").rename("gain")


def _labelled(model: xr.Dataset, signal: ArrayLike) -> xr.DataArray:
    labels = model.indexes["node"]
    if not isinstance(signal, xr.DataArray):
        signal = xr.DataArray(signal)
    if "node" not in signal.dims:
        named = [
            dim
            for dim in signal.dims
            if dim in signal.indexes and labels.isin(signal.indexes[dim]).all()
        ]
        signal = signal.rename({(named or signal.dims)[-1]: "node"})
    if "node" not in signal.indexes and signal.sizes["node"] == len(labels):
        return signal.assign_coords(node=labels.to_numpy())
    if len(lacking := labels[~labels.isin(signal["node"].values)]):
        raise InputError(f"The signal lacks nodes of the model: {listing(lacking)}.")
    return signal.sel(node=labels.to_numpy())


def _along_nodes(
    work: Callable[[np.ndarray], np.ndarray], signal: xr.DataArray, result: str
) -> xr.DataArray:
    def on_rows(values: np.ndarray) -> np.ndarray:
        return work(
            values.reshape(-1, values.shape[-1]).astype(np.result_type(values, float))
        ).reshape(values.shape)

    return xr.apply_ufunc(
        on_rows, signal.compute(), input_core_dims=[["node"]], output_core_dims=[[result]]
    )
