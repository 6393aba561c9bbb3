"""Line new data up with a fitted model: nodes by label, steps by time."""

from typing import Any

import numpy as np
import xarray as xr

from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.io.sources import Data, open_arrays
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Ints
from dask_cgp.options import ReadOptions
from dask_cgp.prepare.nodes import node_identities
from dask_cgp.prepare.panel import Panel

# How one file is spelled says nothing of the next, so only these carry over from the fit.
REMEMBERED = ("variable", "time", "trial", "node", "na_values")


def open_like(model: xr.Dataset, data: Data, given: dict[str, Any]) -> tuple[Panel, ReadOptions]:
    """Open data with the reading options given, and else with the fit's own."""
    fitted = model.attrs.get("options", {})
    given = {name: value for name, value in given.items() if value is not None}
    options = ReadOptions.named(**{name: fitted.get(name) for name in REMEMBERED} | given)
    plain = ReadOptions.named(**{"na_values": fitted.get("na_values")} | given)
    try:
        return Panel.of(open_arrays(data, options), options), options
    except InputError:
        if all(getattr(options, name) is getattr(plain, name) for name in REMEMBERED):
            raise
    # The fit's names do not suit these data, which may need none.
    return Panel.of(open_arrays(data, plain), plain), plain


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


def trend_positions(model: xr.Dataset, panel: Panel) -> Ints:
    """Return where each step of the panel lies along the model's trend and cycles."""
    clock, axes = model.attrs.get("clock"), panel.time_axes
    if clock and (own := axes[0].as_record())["kind"] == clock["kind"] == "calendar":
        ratio = own["step"] / clock["step"]
        if axes[0].positions.any() and not 0.6 < ratio < 1.5:
            warn(
                f"These data's steps are {ratio:.3g} times as long as those the model was fitted "
                "on."
            )
    if (
        not clock
        or (model.sizes["degree"] == 1 and "cycle" not in model)
        or model.attrs["runs"] > 1
    ):
        return panel.series.positions
    placed = [axis.positions_on(clock) for axis in axes]
    if any(
        p is None and len(a.positions) != model.attrs["trend_span"]
        for p, a in zip(placed, axes, strict=True)
    ):
        warn(
            "The model has a trend or a cycle, but these data's times cannot be compared with the "
            "fitted ones, so they are taken to start at the same step. Give both a time coordinate."
        )
    return np.concatenate(
        [a.positions if p is None else p for p, a in zip(placed, axes, strict=True)]
    )
