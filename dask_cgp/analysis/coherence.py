"""At which frequencies each edge acts: generalised partial directed coherence.

    |B[i, j](f)| / s_i  over the norm of column j of the same
    B(f) = I - sum_l P_l exp(-2 pi i f l)

s is each node's noise, which makes it free of units (Baccala, Sameshima and Takahashi 2007).
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.analysis.graph import edges
from dask_cgp.domains import check_whole
from dask_cgp.errors import InputError
from dask_cgp.model import dynamics_of
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.calendars import DAY, HOUR
from dask_cgp.numerics.graph_filters import filter_columns

SOURCES_AT_ONCE = 256
_UNITS = {"year": 365.25 * DAY, "month": 30.4375 * DAY, "day": DAY, "hour": HOUR, "minute": 60.0}


def directed_coherence(
    model: xr.Dataset, *, fdr: float | None = None, frequencies: int | Sequence[float] = 65
) -> xr.DataArray:
    """Say at which frequencies each edge acts.

    This is generalised partial directed coherence, from 0 to 1. Its square is the share of the
    source's direct outflow at that frequency that goes to the target. Factors are left out.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    fdr : float, optional
        Keep only the edges found at this false discovery rate. The model must have q-values.
    frequencies : int or sequence of float, default 65
        The frequencies, or how many to spread from 0 to half a cycle a step.

    Returns
    -------
    xarray.DataArray
        `directed_coherence`, as (edge, frequency). The edges are those of `edges`, in its order,
        with the coordinates `source` and `target`. Frequencies are in cycles per unit of the data's
        time, which `frequency.attrs["units"]` names.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> dict(cgp.directed_coherence(model, frequencies=5).sizes)
    {'edge': 60, 'frequency': 5}
    """
    table, (step, unit) = edges(model, fdr), _step_and_unit(model)
    if np.ndim(frequencies) == 0:
        check_whole("frequencies", frequencies, 2, 100_000, "or a list of them")
        wanted = np.linspace(0, 0.5 / step, np.asarray(frequencies).item())
    elif (
        not ((wanted := np.asarray(frequencies, float)) >= 0).all() or wanted.max() * step > 0.5001
    ):
        raise InputError(f"frequencies must lie from 0 to {0.5 / step:.4g} {unit}.")
    source, target = (model.indexes["node"].get_indexer(table[end]) for end in ("source", "target"))
    dynamics, noise = dynamics_of(model), model["noise_variance"].values
    weights = sparse.diags_array(np.nan_to_num(noise.clip(1e-300) ** -0.5))
    waves = np.exp(-2j * np.pi * np.outer(np.arange(dynamics.lags + 1), wanted * step))
    values = np.empty((len(table), len(wanted)))
    for start in range(0, dynamics.nodes, SOURCES_AT_ONCE):
        own = np.flatnonzero(source // SOURCES_AT_ONCE == start // SOURCES_AT_ONCE)
        if len(own):
            first, *later = filter_columns(
                dynamics, np.arange(start, min(start + SOURCES_AT_ONCE, dynamics.nodes))
            )
            columns = [
                csr_array(weights @ block) for block in (first, *(-block for block in later))
            ]
            entries = np.array([block[target[own], source[own] - start] for block in columns])
            power = _column_power(columns, waves)[source[own] - start]
            values[own] = np.abs(entries.T @ waves) / np.sqrt(power.clip(1e-300))
    coords = {
        end: ("edge", table[end].to_numpy())
        for end in table
        if end.startswith(("source", "target"))
    }
    frequency = xr.Variable("frequency", wanted, {"units": unit})
    return xr.DataArray(
        values, coords | {"frequency": frequency}, ("edge", "frequency"), "directed_coherence"
    )


def _column_power(columns: list[csr_array], waves: np.ndarray) -> Floats:
    """Return each column's squared norm at each frequency, from its products between lags."""
    used = [lag for lag, block in enumerate(columns) if block.nnz]
    by_distance = np.zeros((columns[0].shape[1], len(columns)))
    for place, lag in enumerate(used):
        for earlier in used[: place + 1]:
            products = columns[lag].multiply(columns[earlier]).sum(axis=0)
            by_distance[:, lag - earlier] += products * (2 if earlier < lag else 1)
    return by_distance @ waves.real


def _step_and_unit(model: xr.Dataset) -> tuple[float, str]:
    """Return a step's length in the unit of time that suits it, and the frequencies' unit."""
    clock = model.attrs.get("clock", {"kind": "none"})
    if clock["kind"] != "calendar":
        plain = clock["kind"] == "none" or clock["step"] == 1
        return (1.0, "cycles per step") if plain else (clock["step"], "cycles per unit of time")
    if clock.get("business"):
        return 1.0, "cycles per working day"
    name = next((name for name, size in _UNITS.items() if clock["step"] > 0.97 * size), "second")
    step = clock["step"] / _UNITS.get(name, 1.0)
    return (round(step) if abs(step - round(step)) < 0.03 < step else step), f"cycles per {name}"
