"""Forecasts of many steps, and the effects of shocks."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from dask_cgp.analysis.grids import node_coordinates
from dask_cgp.analysis.later_times import later_times
from dask_cgp.analysis.recent import Recent
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.io.sources import Data
from dask_cgp.model import check_model, dynamics_of
from dask_cgp.numerics import horizons
from dask_cgp.numerics.arrays import Floats
from dask_cgp.options import check_number, check_whole
from dask_cgp.prepare.edge_lists import node_positions

MOST_STEPS = 100_000
FEWEST_RESIDUALS, MOST_RESIDUALS = 50, 500


def forecast(
    model: xr.Dataset, data: Data, *, steps: int = 7, level: float = 0.95, **reading: Any
) -> xr.Dataset:
    """Continue `data` for `steps` steps. Return `mean`, `lower` and `upper`, laid out like it.

    The interval holds the value with probability `level` if the model is right and its shocks are
    normal. If the data's last residuals move together across nodes, it allows for that. After a
    logarithm, `mean` is the median.

    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50)
    >>> forecast(model, data, steps=3)["time"].values
    array([50, 51, 52])
    """
    check_whole("steps", steps, 1, MOST_STEPS)
    check_number("level", level, 0.01, 0.9999)
    recent = Recent.of(model, data, reading, MOST_RESIDUALS)
    predictor, dynamics = recent.predictor, recent.predictor.dynamics
    past = _last_values(recent)
    future = np.array(list(horizons.continued(dynamics, past, steps)))
    future += (
        predictor.basis.at(recent.positions[-1] + np.arange(1, steps + 1)) @ predictor.baseline
    )
    if summed := predictor.transform.differences:
        future = recent.levels[-1] + future.cumsum(axis=0)
    residuals = recent.residuals(recent.stack())
    shared = residuals.shape[1] >= FEWEST_RESIDUALS and horizons.are_correlated(residuals)
    variances = horizons.error_variances(
        dynamics, _noise(model), residuals if shared else None, steps, summed
    )
    reach = special.ndtri((1 + level) / 2) * np.sqrt(variances)
    if not model.attrs.get("stable", True):
        warn("The model is explosive, so its forecasts grow without bound.")

    part, width = recent.panel.parts[-1], recent.panel.series.nodes
    time, layout = part.roles.time, part.original
    layout = layout.drop_vars([name for name, coord in layout.coords.items() if time in coord.dims])
    layout = layout.isel({time: np.zeros(steps, int)}).assign_coords(
        {time: later_times(part, steps)}
    )
    order = (time, *part.roles.nodes)
    shape = [layout.sizes[dim] for dim in order]
    bands = {"mean": future, "lower": future - reach, "upper": future + reach}
    arrays = {
        name: (order, predictor.as_columns(predictor.transform.raw(band), width).reshape(shape))
        for name, band in bands.items()
    }
    return xr.Dataset(arrays, layout.coords, {"level": level}).transpose(*layout.dims)


def impulse_response(model: xr.Dataset, source: Any, *, steps: int = 10) -> xr.DataArray:
    """Return who is affected, and when, by a shock of one unit to `source` at step 0.

    The result has dimensions (step, node), and `source` too for a list of labels. It describes the
    fitted series, so after `transform="difference"` its running sum is the effect on the level.
    """
    check_model(model)
    check_whole("steps", steps, 0, MOST_STEPS)
    places = node_positions(source if isinstance(source, list) else [source], model, "source")
    if (places < 0).any() or not len(places):
        raise InputError("source must be a node's label, or a list of them.")
    shocks = (np.arange(model.sizes["node"])[:, None] == places).astype(float)
    effects = np.array(list(horizons.responses(dynamics_of(model), shocks, steps)))
    coords = {
        "step": np.arange(steps + 1),
        "source": model["node"].values[places],
        **node_coordinates(model),
    }
    response = xr.DataArray(effects, coords, ("step", "node", "source"), name="response")
    return response if isinstance(source, list) else response.squeeze("source")


def _last_values(recent: Recent) -> Floats:
    predictor = recent.predictor
    if recent.panel.run_count > 1:
        raise InputError("A forecast continues one run. Pass only the run to continue.")
    if recent.depth[-1] + 1 < predictor.lead_in:
        raise InputError(
            f"A forecast needs the data to end in {predictor.lead_in} steps with no gap."
        )
    past = recent.signal[::-1][: predictor.dynamics.lags]
    if (unknown := np.isnan(past).any(axis=0)).any():
        raise InputError(
            f"The last values of {listing(predictor.names[unknown])} are missing. Supply them, or "
            "end the data earlier."
        )
    return past


def _noise(model: xr.Dataset) -> Floats:
    """Raise the fitted variances to those on new data, by generalised cross-validation."""
    targets = [model[name].values for name in ("target", "term_target") if name in model]
    sizes = np.bincount(np.concatenate(targets), minlength=model.sizes["node"])
    spare = np.maximum(1 - sizes / model.attrs.get("steps", np.inf), 0.5)
    return np.nan_to_num(model["noise_variance"].values) / spare**2
