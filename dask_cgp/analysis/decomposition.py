"""Whose past shocks made up a node's path: a historical decomposition."""

from collections.abc import Hashable
from typing import Unpack

import numpy as np
import xarray as xr
from scipy import signal

from dask_cgp.analysis.grids import pair_coordinates
from dask_cgp.analysis.new_data import ALL_STEPS, Recent
from dask_cgp.analysis.shocks import used_nodes
from dask_cgp.errors import InputError, warn
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.model import check_model, random_walks_of
from dask_cgp.numerics import propagation
from dask_cgp.numerics.arrays import Floats
from dask_cgp.prepare.time_axis import step_labels
from dask_cgp.treatments.treatment import Steps


def decompose(  # type: ignore[misc]  # Its `node` takes the place of the reading option.
    model: xr.Dataset, data: Data, node: Hashable, **reading: Unpack[ReadKeywords]
) -> xr.Dataset:
    """Split a node's path into what each source's shocks added, and what came from elsewhere.

    A shock is a one-step error, and it reaches the node along the model's edges. What several nodes
    get in the same step counts as each one's own, so a hidden driver shows as many sources.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame or array
        One run, as `fit` takes it, of which the last 16 million values are used.
    node : label
        The node whose path is split.
    **reading
        `variable`, `time`, `trial`, `exog` and the reading options of `fit`. The column that names
        the nodes of a long table is the fit's own.

    Returns
    -------
    xarray.Dataset
        Parts that add up to the coordinate `series`. That is the node's values, after any transform
        that the fit was asked for, with the model's forecasts in its gaps:

        - `shocks`, as (time, source): the effect of each source's shocks so far.
        - `drivers`: that of the outside drivers.
        - `start`: what is left of the first steps, which the model cannot predict. After a gap in
          time it starts again.
        - `baseline`: the level, trend and cycles, with any jumps and resets.

    Examples
    --------
    >>> import numpy, dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> parts = cgp.decompose(model, data, 3)
    >>> numpy.allclose(parts["shocks"].sum("source") + parts["start"], data.sel(node=3))
    True
    """
    check_model(model)
    (place,) = used_nodes(model, [node], "node")
    recent = Recent.of(model, data, {**reading, "where": None}, ALL_STEPS)
    panel, predictor, depth = recent.panel, recent.predictor, recent.depth
    if panel.run_count > 1:
        raise InputError("A decomposition is of one run. Pass one at a time.")
    if len(depth) < panel.series.steps:
        warn(f"Only the last {len(depth):,} steps of so many nodes are decomposed.")
    # A walk's first value after a gap shows all that it gained there.
    driven = predictor.driven(recent.inputs, recent.positions, recent.runs)
    levels = recent.process.levels
    process = predictor.process(levels, levels, recent.positions, recent.runs, driven)
    deviations = np.nan_to_num(process.signal - process.offsets)
    pushes = np.broadcast_to(driven, deviations.shape)

    is_walk, sources = random_walks_of(model)[place], len(predictor.used)
    parts, lead_in = np.zeros((len(depth), sources + 2)), predictor.lead_in
    for steps in np.split(np.arange(len(depth)), np.flatnonzero(depth == 0)[1:]):
        effects = propagation.effects_on(predictor.dynamics, place, len(steps))
        errors = propagation.one_step_errors(predictor.dynamics, deviations[steps])
        is_late = (depth[steps] >= lead_in)[:, None]
        shocks, drivers, start = (
            _added_up(effects, own)
            for own in (
                is_late * (errors - pushes[steps]),
                is_late * pushes[steps],
                ~is_late * errors,
            )
        )
        own = np.column_stack([shocks, drivers.sum(axis=1), start.sum(axis=1)])
        parts[steps] = own.cumsum(axis=0) if is_walk else own
        parts[steps, -1] += is_walk * np.nan_to_num(levels[steps[0], place])

    series = _as_asked(recent, levels, is_walk, place)
    spikes = np.nan_to_num(_as_asked(recent, recent.as_read, is_walk, place) - series)
    parts[:, place] += spikes  # A wild reading is the node's own, and goes no further.
    fitted = process.signal[:, place] + predictor.curves(recent.positions)[:, place]
    series = np.where(np.isnan(series) & ~is_walk, fitted, series) + spikes
    part = panel.parts[0]
    times = step_labels(part.original, part.roles.time, part.time)[-len(depth) :]
    variables = {
        "shocks": (("time", "source"), parts[:, :sources]),
        "drivers": ("time", parts[:, -2]),
        "start": ("time", parts[:, -1]),
        "baseline": ("time", series - parts.sum(axis=1)),
    }
    coords = {name: own for name, own in pair_coordinates(model).items() if own.dims == ("source",)}
    coords |= {"time": xr.Variable("time", times), "series": xr.Variable("time", series)}
    return xr.Dataset(variables, coords).assign_coords(node=model["node"].values[place])


def _added_up(effects: Floats, pushes: Floats) -> Floats:
    """Return what each column's pushes have added by each step. One with no path adds exactly 0."""
    total, reaches = np.zeros(pushes.shape), effects.any(axis=0) & pushes.any(axis=0)
    if reaches.any():
        total[:, reaches] = signal.fftconvolve(effects[:, reaches], pushes[:, reaches], axes=0)[
            : len(pushes)
        ]
    return total


def _as_asked(recent: Recent, levels: Floats, is_walk: bool, place: int) -> Floats:
    """Return a node's levels; or, if differences were asked for, those."""
    if is_walk:
        return levels[:, place]
    steps = Steps.within(recent.runs, recent.positions)
    return recent.predictor.transform.signal(levels, steps.before(levels))[:, place]
