"""Line new data up with a fitted model: nodes by label, steps by time."""

import numpy as np
import xarray as xr

from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.io.sources import Data, open_arrays
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.prepare.nodes import node_identities
from dask_cgp.prepare.panel import Panel


def open_like(model: xr.Dataset, data: Data, **given: object) -> Panel:
    """Open data with the `variable`, `time` and `trial` given, else with the fit's own."""
    remembered = model.attrs.get("options", {})
    names = {
        name: remembered.get(name) if value is None else value for name, value in given.items()
    }
    try:
        return _open(data, names)
    except InputError:
        if names == given:
            raise
    return _open(data, given)  # The fit's names do not suit these data, which may need none.


def _open(data: Data, names: dict[str, object]) -> Panel:
    return Panel.of(
        open_arrays(data, names["variable"], names["time"]), names["time"], names["trial"]
    )


def match_nodes(model: xr.Dataset, panel: Panel) -> Ints:
    """Return the panel's column for each node of the model, or -1 for an unused one it lacks."""
    count = model.sizes["node"]
    if not panel.labelled:
        if panel.series.nodes != count:
            raise InputError(
                f"The data have {counted(panel.series.nodes, 'unlabelled node')} and the model "
                f"has {count:,}. Pass every node, in the model's order, or label them."
            )
        return np.arange(count)
    wanted, present = node_identities(model), node_identities(panel.coords)
    if wanted.nlevels != present.nlevels:
        raise InputError(
            f"The model knows nodes by {listing(model.attrs['node_keys'])}, and the data by "
            f"{listing(panel.coords.attrs['node_keys'])}. Pass data laid out as for the fit."
        )
    columns = present.get_indexer(wanted)
    if (columns < 0).all() and wanted.nlevels == 1:  # A CSV header turns 7 into "7".
        columns = present.astype(str).get_indexer(wanted.astype(str))
    if (lacking := (columns < 0) & (model["status"].values == USED)).any():
        raise InputError(f"The data lack nodes that the model needs: {listing(wanted[lacking])}.")
    if extra := panel.names(~np.isin(np.arange(len(present)), columns)):
        warn(f"The model does not know {counted(len(extra), 'node')}, left out: {listing(extra)}.")
    return columns


def trend_positions(model: xr.Dataset, panel: Panel) -> Floats:
    """Return where each step of the panel lies along the model's trend."""
    axes = panel.time_axes
    from_start = [np.arange(len(axis.instants), dtype=float) for axis in axes]
    if model.sizes["degree"] == 1 or model.attrs["runs"] > 1:
        return np.concatenate(from_start)
    placed = [axis.positions_on(model.attrs["clock"]) for axis in axes]
    if any(
        p is None and len(s) != model.attrs["trend_span"]
        for p, s in zip(placed, from_start, strict=True)
    ):
        warn(
            "The model has a trend, but these data's times cannot be compared with the fitted "
            "ones, so they are taken to start at the same step. Give both a time coordinate."
        )
    return np.concatenate([s if p is None else p for p, s in zip(placed, from_start, strict=True)])
