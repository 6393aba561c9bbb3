"""How a shock to one node spreads."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, Unpack, overload

import numpy as np
import xarray as xr
from scipy import special

from dask_cgp.analysis.forecasting import LONGEST_HORIZON
from dask_cgp.analysis.grids import node_coordinates
from dask_cgp.analysis.new_data import ALL_STEPS, Recent
from dask_cgp.domains import check_number, check_whole
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.inference.local_projections import local_projections
from dask_cgp.inference.response_errors import Uncertainty, as_rows
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.model import check_model, dynamics_of, random_walks_of
from dask_cgp.numerics import propagation
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics
from dask_cgp.options import ReadOptions
from dask_cgp.prepare.constraints import node_positions
from dask_cgp.stored import StoredModel

Sources: TypeAlias = Hashable | list[Any]
MOST_GROWTH = 1.005


@overload
def impulse_response(
    model: xr.Dataset,
    source: Sources,
    *,
    steps: int = 10,
    level: None = None,
    data: Data | None = None,
    **reading: Unpack[ReadKeywords],
) -> xr.DataArray: ...
@overload
def impulse_response(
    model: xr.Dataset,
    source: Sources,
    *,
    steps: int = 10,
    level: float,
    data: Data | None = None,
    **reading: Unpack[ReadKeywords],
) -> xr.Dataset: ...
def impulse_response(
    model: xr.Dataset,
    source: Sources,
    *,
    steps: int = 10,
    level: float | None = None,
    data: Data | None = None,
    **reading: Unpack[ReadKeywords],
) -> xr.DataArray | xr.Dataset:
    """Return who is affected, and when, by a shock of one unit to `source` at step 0.

    Without `data` the shock follows the model's edges, so a node that they do not reach has a
    response of 0, and other nodes' shocks are held at 0. With `data` the responses are local
    projections (Jorda 2005): every series is regressed on the source's shock. They do not depend on
    which edges were kept, and include what comes with that shock in the same step.

    The response is that of the fitted series, so after `transform="difference"` its running sum is
    the effect on the level.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    source : label or list of labels
        The node to shock, or several to shock one at a time.
    steps : int, default 10
        The last step of the response.
    level : float, optional
        Also give intervals of this coverage, such as 0.95. Without `data` they are rough: they
        allow for error in the model's weights, and for edges too weak for it to have.
    data : path, URL, Dataset, DataArray, DataFrame, array or list, optional
        Series as `fit` takes them, of which the last 16 million values are used.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        `response`, as (step, node) for steps 0 to `steps`; as (step, node, source) for a list.
        With `level`, a Dataset of `response`, `lower` and `upper`.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> _, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> cgp.impulse_response(model, 0, steps=3).sel(step=0).values[:3]
    array([1., 0., 0.])
    """
    check_model(model)
    check_whole("steps", steps, 0, LONGEST_HORIZON)
    places = node_positions(source if isinstance(source, list) else [source], model, "source")
    if (places < 0).any() or not len(places):
        raise InputError("source must be a node's label, or a list of them.")
    shocks = (np.arange(model.sizes["node"])[:, None] == places).astype(float)
    respond = partial(_effects, shocks=shocks, steps=steps, summed=random_walks_of(model))
    coords = {
        "step": np.arange(steps + 1),
        "source": model["node"].values[places],
        **node_coordinates(model),
    }
    if level is not None:
        check_number("level", level, 0.01, 0.9999)
    ReadOptions.named(**reading)
    if data is not None:
        centre, errors = _projected(
            model, Recent.of(model, data, reading, ALL_STEPS), places, steps
        )
        effects = {"response": centre}
    else:
        if given := [name for name, value in reading.items() if value is not None]:
            warn(f"{given[0]} has no effect without data= (--data).")
        effects = {"response": respond(dynamics_of(model))}
    if level is not None:
        if data is None:
            centre, errors = _centre_and_errors(model, respond)
        reach = special.ndtri((1 + level) / 2) * errors
        # The model's own response is shrunk, and the interval about the unshrunk one takes it in.
        effects["lower"] = np.minimum(centre - reach, effects["response"])
        effects["upper"] = np.maximum(centre + reach, effects["response"])
    dims = "step", "node", "source"
    bands = xr.Dataset(
        {name: (dims, own) for name, own in effects.items()}, coords, {"level": level}
    )
    bands = bands if isinstance(source, list) else bands.squeeze("source")
    return bands["response"] if level is None else bands


def _effects(dynamics: Dynamics, shocks: Floats, steps: int, summed: Flags) -> Floats:
    effects = np.array(list(propagation.responses(dynamics, shocks, steps)))
    return np.where(summed[:, None], effects.cumsum(axis=0), effects)


def _projected(model: xr.Dataset, recent: Recent, sources: Ints, steps: int) -> Floats:
    """Return the local projections and their standard errors, each as (step, node, source)."""
    predictor, residuals = recent.predictor, np.full(recent.signal.shape, np.nan)
    if not predictor.used[sources].all():
        names = listing(predictor.names[sources[~predictor.used[sources]]])
        raise InputError(f"The fit set {names} aside, so there is no shock to follow.")
    residuals[recent.complete] = recent.shocks("Responses").T
    is_start = np.isfinite(residuals[:, :1]) & (recent.process.gap_ages == 0)
    if recent.panel.where is not None:  # It picks the shocks, and their effects go on beyond it.
        every = replace(recent, panel=replace(recent.panel, where=None))
        residuals[every.complete] = every.residuals().T
    shocks = np.where(is_start, residuals, np.nan)[:, sources]
    found = local_projections(predictor.dynamics, residuals, shocks, steps, random_walks_of(model))
    if np.isnan(found[:, -1]).any():
        reached = int(np.isfinite(found[0]).all(axis=(1, 2)).sum())
        warn(f"These data's runs are too short to follow a shock past step {reached - 1}.")
    return np.where(predictor.used[:, None], found, np.nan)


def _centre_and_errors(model: xr.Dataset, respond: Any) -> tuple[Floats, Floats]:
    if "steps" not in model.attrs or model.attrs["spectral_radius"] > MOST_GROWTH:
        raise InputError(
            "Intervals need a model that was fitted, and is not explosive. Leave level out."
        )
    every, scale = np.arange(model.sizes["node"]), np.nan_to_num(model["scale"].values, nan=1.0)

    def standardised(column: str) -> Dynamics:
        """Return the process with another of the terms' figures in place of their weights."""
        swaps = {
            f"{kind}weight": model[kind + column]
            for kind in ("", "direct_")
            if kind + column in model
        }
        if column == "std_error" and StoredModel(model).has_factors:  # Those were not tested.
            swaps["loading_weight"] = -abs(model["loading_weight"])
        return dynamics_of(model.assign(swaps)).of_nodes(every, scale)

    errors = None
    if StoredModel(model).has_errors:
        errors = as_rows(standardised("std_error"))
    else:
        warn(
            "This method has no standard errors, so the intervals take the nodes' shocks to be "
            'unrelated and the weights unshrunk, and may be too narrow. Fit with method="refined".'
        )
    shocks = respond.keywords["shocks"] / scale[:, None]
    noise = np.nan_to_num(model["noise_variance"].values) / scale**2
    crowding = np.exp(model.attrs.get("same_step_gain", 0.0) / 2)
    uncertainty = Uncertainty(standardised("weight"), noise, model.attrs["steps"], errors, crowding)
    kept = uncertainty.variances(partial(respond, shocks=shocks))
    spread = np.sqrt(
        np.maximum(kept, uncertainty.of_any_edge(shocks, len(kept), random_walks_of(model)))
    )
    # The tests had factors of their own, so their weights do not go with the model's loadings.
    centre = respond(
        standardised("weight" if StoredModel(model).has_factors else "debiased"), shocks=shocks
    )
    return centre * scale[:, None], spread * scale[:, None]
