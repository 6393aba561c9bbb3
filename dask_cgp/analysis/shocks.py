"""How a shock to one node spreads."""

from collections.abc import Callable, Hashable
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
from dask_cgp.inference.habits import Habits
from dask_cgp.inference.local_projections import local_projections
from dask_cgp.inference.response_errors import Uncertainty, as_rows
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.model import check_model, dynamics_of, random_walks_of
from dask_cgp.numerics import propagation
from dask_cgp.numerics.arrays import TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics
from dask_cgp.numerics.significance import SURE_Z
from dask_cgp.options import ReadOptions
from dask_cgp.prepare.constraints import node_positions
from dask_cgp.stored import StoredModel

Sources: TypeAlias = Hashable | list[Any]
MOST_GROWTH = 1.005
# What is left of a shock below this share of its variance is rounding, as in float32.
LEAST_OWN_SHARE = 1e-10


@overload
def impulse_response(
    model: xr.Dataset,
    source: Sources,
    *,
    steps: int = 10,
    level: None = None,
    data: Data | None = None,
    after: Sources | None = None,
    cumulative: bool = False,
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
    after: Sources | None = None,
    cumulative: bool = False,
    **reading: Unpack[ReadKeywords],
) -> xr.Dataset: ...
def impulse_response(
    model: xr.Dataset,
    source: Sources,
    *,
    steps: int = 10,
    level: float | None = None,
    data: Data | None = None,
    after: Sources | None = None,
    cumulative: bool = False,
    **reading: Unpack[ReadKeywords],
) -> xr.DataArray | xr.Dataset:
    """Return who is affected, and when, by a shock of one unit to `source` at step 0.

    Without `data` the shock follows the model's edges, so a node that they do not reach has a
    response of 0, and other nodes' shocks are held at 0. With `data` the responses are local
    projections (Jorda 2005): every series is regressed on the source's shock. They do not depend on
    which edges were kept, and include what comes with that shock in the same step. Where the
    source itself answers to others within the step, name those in `after`.

    The response is that of the fitted series, so after `transform="difference"` it is `cumulative`
    that gives the effect on the level.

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
    after : label or list of labels, optional
        The nodes that cannot answer within the step. The shock is then what their own shocks leave
        of the source's, as if it came after them in a Cholesky ordering. It needs `data`.
    cumulative : bool, default False
        Give the running sum of the response, with intervals for that.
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
    summed = random_walks_of(model) * 1
    coords = {
        "step": np.arange(steps + 1),
        "source": model["node"].values[places],
        **node_coordinates(model),
    }
    if level is not None:
        check_number("level", level, 0.01, 0.9999)
    ReadOptions.named(**reading)
    if data is None:
        if after is not None:
            raise InputError(
                "after needs data= (--data), to see what moves together within a step."
            )
        if given := [name for name, value in reading.items() if value is not None]:
            warn(f"{given[0]} has no effect without data= (--data).")
        response = effects_of(dynamics_of(model), shocks, steps, summed + cumulative)
        errors = None if level is None else _errors(model, shocks, steps, summed + cumulative)
    else:
        slow = used_nodes(
            model, [] if after is None else after if isinstance(after, list) else [after], "after"
        )
        project = _projections(
            model, Recent.of(model, data, reading, ALL_STEPS), places, slow, steps
        )
        response, errors = project(summed)
        if np.isnan(response[-1]).all():
            reached = int(np.isfinite(response).any(axis=(1, 2)).sum())
            warn(f"These data's runs are too short to follow a shock past step {reached - 1}.")
        if cumulative:
            response, errors = (
                response.cumsum(axis=0),
                None if level is None else project(summed + 1)[1],
            )
    effects = {"response": response}
    if level is not None:
        reach = special.ndtri((1 + level) / 2) * errors
        effects |= {"lower": response - reach, "upper": response + reach}
    dims = "step", "node", "source"
    bands = xr.Dataset(
        {name: (dims, own) for name, own in effects.items()}, coords, {"level": level}
    )
    bands = bands if isinstance(source, list) else bands.squeeze("source")
    if cumulative:
        bands["response"].attrs["long_name"] = "cumulative response"
    return bands["response"] if level is None else bands


def used_nodes(model: xr.Dataset, labels: list[Any], option: str) -> Ints:
    """Return the positions of nodes that an option names. The model must have used each."""
    places = node_positions(labels, model, option)
    if (places < 0).any():
        raise InputError(f"{option} must name nodes by their labels.")
    if len(aside := places[~StoredModel(model).used[places]]):
        names = listing(model["node"].values[aside])
        raise InputError(f"The fit set {names} aside, so {option} cannot name that.")
    return places


def effects_of(dynamics: Dynamics, shocks: Floats, steps: int, summed: Ints) -> Floats:
    """Return the (step, node, shock) responses, each node's `summed` 0 to 2 times."""
    effects = np.array(list(propagation.responses(dynamics, shocks, steps)))
    for times in range(summed.max()):
        effects = np.where(summed[:, None] > times, effects.cumsum(axis=0), effects)
    return effects


def _projections(
    model: xr.Dataset, recent: Recent, sources: Ints, after: Ints, steps: int
) -> Callable[[Ints], Floats]:
    """Return what gives the local projections and their errors, each as (step, node, source)."""
    predictor, residuals = recent.predictor, np.full(recent.signal.shape, np.nan)
    if not predictor.used[sources].all():
        names = listing(predictor.names[sources[~predictor.used[sources]]])
        raise InputError(f"The fit set {names} aside, so there is no shock to follow.")
    residuals[recent.complete] = recent.shocks("Responses").T
    is_start = np.isfinite(residuals) & (recent.process.gap_ages == 0)
    if recent.panel.where is not None:  # It picks the shocks, and their effects go on beyond it.
        every = replace(recent, panel=replace(recent.panel, where=None))
        residuals[every.complete] = every.residuals().T
    impacts = (
        _beyond(residuals, after, is_start[:, sources].any(axis=1), sources)
        if len(after)
        else residuals
    )
    shocks = np.where(is_start, impacts, np.nan)[:, sources]

    def project(summed: Ints) -> Floats:
        found = local_projections(predictor.dynamics, residuals, impacts, shocks, steps, summed)
        return np.where(predictor.used[:, None], found, np.nan)

    return project


def _beyond(residuals: Floats, after: Ints, counts: Flags, sources: Ints) -> Floats:
    """Return what some nodes' (step, node) residuals leave of all, fitted on the flagged steps."""
    if np.isin(sources, after).any():
        raise InputError("after names the source itself. Leave that out.")
    if 2 * len(after) > counts.sum():
        raise InputError(
            f"after names {len(after):,} nodes, too many for {counts.sum():,} steps. Name fewer."
        )
    centred = residuals - residuals[counts].mean(axis=0)
    terms = centred[:, after] / centred[counts][:, after].std(axis=0).clip(TINY_ROOT)
    left = centred - terms @ np.linalg.lstsq(terms[counts], centred[counts], rcond=None)[0]
    left[:, after] *= 0.0
    if (
        left[counts][:, sources].var(axis=0)
        < LEAST_OWN_SHARE * centred[counts][:, sources].var(axis=0)
    ).any():
        raise InputError("The nodes in after leave the source no shock of its own. Name fewer.")
    return left


def _errors(model: xr.Dataset, shocks: Floats, steps: int, summed: Ints) -> Floats:
    uncertainty, unshrunk, scale = uncertainty_of(model)
    shocks, respond = shocks / scale[:, None], partial(effects_of, steps=steps, summed=summed)
    least = uncertainty.of_any_edge(shocks, steps + 1, summed)
    return scale[:, None] * spread_of(uncertainty, unshrunk, respond, shocks, least)


def spread_of(
    uncertainty: Uncertainty,
    unshrunk: Dynamics,
    respond: Callable[[Dynamics, Floats], Floats],
    shocks: Floats,
    least: Floats,
) -> Floats:
    """Return the root mean squared error of a model's own response, which is shrunk.

    `least` is its variance had every edge been fitted.
    """
    variances = uncertainty.variances(lambda own: respond(own, shocks))
    if uncertainty.missed is None:
        variances = np.maximum(variances, least)
    else:
        variances = variances + uncertainty.missed * least.clip(0)
    return np.sqrt(
        variances + (respond(unshrunk, shocks) - respond(uncertainty.dynamics, shocks)) ** 2
    )


def uncertainty_of(model: xr.Dataset) -> tuple[Uncertainty, Dynamics, Floats]:
    """Return it in standardised units, with the process before shrinkage, and those units."""
    if "steps" not in model.attrs or model.attrs["spectral_radius"] > MOST_GROWTH:
        raise InputError(
            "Intervals need a model that was fitted, and is not explosive. Pass level=None."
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
    noise = np.nan_to_num(model["noise_variance"].values) / scale**2
    habits = Habits.load(model)
    precisions = scale**2 * (
        habits.precision.diagonal() if habits else 1 / StoredModel(model).shock_variance
    )
    crowding = np.exp(model.attrs.get("same_step_gain", 0.0) / 2)
    uncertainty = Uncertainty(
        standardised("weight"),
        noise,
        precisions,
        model.attrs["steps"],
        errors,
        crowding,
        _missed(model),
    )
    # The tests had factors of their own, so their weights do not go with the model's loadings.
    return (
        uncertainty,
        standardised("weight" if StoredModel(model).has_factors else "debiased"),
        scale,
    )


def _missed(model: xr.Dataset) -> float | None:
    """Return the mean square z of the terms that a model lacks, over all that it could have had.

    About as many lie under the tests' bar as lie within that distance over it, and evenly so.
    """
    if not (stored := StoredModel(model)).has_tests:
        return None
    nodes, lags = int(stored.used.sum()), dynamics_of(model).lags
    z = np.abs(
        np.concatenate(
            [
                model[kind + "z"].values[model[kind + "source"] != model[kind + "target"]]
                for kind in ("", "direct_")
                if kind + "z" in model
            ]
        )
    )
    terms = max(nodes * (nodes - 1) * lags, 1)
    weak = np.count_nonzero((z > SURE_Z) & (z < 2 * SURE_Z))
    return (weak + 1) * SURE_Z**2 / 3 / terms
