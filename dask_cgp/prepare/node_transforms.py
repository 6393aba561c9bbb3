"""The option `transform`, by position."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from dask_cgp.domains import TRANSFORM_CODES, is_auto
from dask_cgp.errors import InputError, listing
from dask_cgp.labels import plain_spelling
from dask_cgp.numerics.arrays import Flags, Ints
from dask_cgp.numerics.transforms import AS_THEY_ARE, Transform
from dask_cgp.options import FitOptions
from dask_cgp.prepare.dimensions import node_identities


def asked_transform(options: FitOptions, coords: xr.Dataset) -> Transform:
    """Return what was asked for. Nodes that a mapping names and the data lack are passed over."""
    if _are_groups(coords) and not isinstance(options.transform, Mapping):
        return Transform(AS_THEY_ARE, options.sentinels)
    if not isinstance(options.transform, Mapping):
        return Transform(TRANSFORM_CODES[options.transform], options.sentinels)
    codes = np.full(coords.sizes["node"], AS_THEY_ARE)
    for place, name in zip(
        _places(options.transform, coords), options.transform.values(), strict=True
    ):
        if place >= 0:
            codes[place] = TRANSFORM_CODES[name]
    if _are_groups(coords):  # A group of one may have its series' name.
        codes[coords["group_size"].values == 1] = AS_THEY_ARE
    return Transform(codes, options.sentinels)


def open_nodes(options: FitOptions, coords: xr.Dataset) -> Flags:
    """Flag the nodes whose transform is left to the fit."""
    if not isinstance(options.transform, Mapping):
        return np.full(coords.sizes["node"], is_auto(options.transform))
    settled = [not is_auto(name) for name in options.transform.values()]
    return ~np.isin(np.arange(coords.sizes["node"]), _places(options.transform, coords)[settled])


def check_named_nodes(options: FitOptions, coords: xr.Dataset) -> None:
    if isinstance(options.transform, Mapping) and not _are_groups(coords):
        pairs = zip(options.transform, _places(options.transform, coords), strict=True)
        if unknown := [label for label, place in pairs if place < 0]:
            raise InputError(
                f"transform names nodes that the data lack: {listing(unknown)}. The data have: "
                f"{listing(node_identities(coords), most=5)}."
            )


def _are_groups(coords: xr.Dataset) -> bool:
    """Say whether the nodes are means of series that have had their transforms already."""
    return "group_size" in coords.coords


def _places(given: Mapping[object, object], coords: xr.Dataset) -> Ints:
    """Labels are compared as text, which is how a model stores them."""
    known = (coords["node"].values.tolist(), node_identities(coords).tolist())
    places = {
        plain_spelling(str(own)): place for labels in known for place, own in enumerate(labels)
    }
    return np.array([places.get(plain_spelling(str(label)), -1) for label in given], int)
