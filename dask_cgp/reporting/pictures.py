"""The report's fixed pictures, which need matplotlib."""

import base64
import io
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec

import pandas as pd
import xarray as xr

from dask_cgp.analysis.network import labelled_links
from dask_cgp.analysis.summary import usual_fdr
from dask_cgp.errors import InputError


def png_pictures(model: xr.Dataset) -> dict[str, str] | None:
    """Return each picture that applies as a base64 PNG, by description; None with no matplotlib."""
    if not find_spec("matplotlib"):
        return None
    from dask_cgp import plot

    drawings = {
        "The edges as a matrix": partial(plot.heat_map, model, fdr=usual_fdr(model)),
        "The effects of the outside drivers": partial(plot.driver_effects, model),
        "Held-out error by penalty": partial(plot.validation_curve, model),
    }
    return {description: png for description, draw in drawings.items() if (png := _png(draw))}


def network_picture(model: xr.Dataset, links: pd.DataFrame | None) -> str | None:
    """Draw `network_links` on the nodes' places if they have any, and else across a circle."""
    if links is None or links.empty or not find_spec("matplotlib"):
        return None
    from dask_cgp import plot

    table = labelled_links(model, links)
    return _png(partial(plot.flow_map, table)) or _png(partial(plot.network, table, top=100))


def _png(draw: Callable[..., object]) -> str | None:
    """Return None if the picture does not apply."""
    from matplotlib.figure import Figure

    with suppress(InputError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The tables show such names in full.
        figure, image = Figure((7, 5.6), layout="constrained"), io.BytesIO()
        draw(ax=figure.subplots())
        figure.savefig(image, format="png", dpi=100)
        return base64.b64encode(image.getvalue()).decode()
    return None
