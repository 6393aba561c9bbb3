"""The option `regions`, where it names each region and says what is in it. Those may overlap."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing
from dask_cgp.io.mixed_grids import cell_dimensions
from dask_cgp.io.region_labels import region_labels
from dask_cgp.io.selection import selected_places
from dask_cgp.labels import plain_spelling
from dask_cgp.numerics.arrays import Flags, Ints


def as_named_regions(given: Any, dims: Sequence[Hashable]) -> Mapping[Any, Any] | None:
    """Return what is in each region, unless `given` has a label for each node."""
    if isinstance(given, xr.DataArray) and given.dtype == bool and given.ndim > 1:
        further = [dim for dim in given.dims if dim not in dims]
        if len(further) == 1:  # A stack of masks, as regionmask's.
            names = given["names" if "names" in given.coords else further[0]].values.tolist()
            return {name: given.isel({further[0]: n}, drop=True) for n, name in enumerate(names)}
    if not isinstance(given, Mapping) or not given:
        return None
    kinds = Mapping, list, xr.DataArray, np.ndarray
    return given if all(isinstance(own, kinds) for own in given.values()) else None


def members_of(
    named: Mapping[Any, Any], array: xr.DataArray, dims: Sequence[Hashable]
) -> tuple[Ints, pd.Categorical]:
    """Return a node and its region for each membership."""
    members = []
    for name, own in named.items():
        try:
            members.append(np.flatnonzero(_flags(own, array, dims)))
        except InputError as error:
            raise InputError(
                f"In the region {name!r}: {str(error).replace('select', 'it')}"
            ) from None
        if not len(members[-1]):
            raise InputError(
                f"The region {name!r} has no cell. Check its bounds against the data's."
            )
    codes = np.repeat(np.arange(len(named)), list(map(len, members)))
    return np.concatenate(members), pd.Categorical.from_codes(codes, pd.Index(list(named)))


def labels_by_field(given: Any, array: xr.DataArray, dims: Sequence[Hashable]) -> pd.Categorical:
    """Do `region_labels`. Where grids are mixed, a mask serves the variables on its own."""
    if "fields" not in array.encoding or isinstance(given, Mapping | pd.Series | list):
        return region_labels(given, array, dims)
    labels, refusals = [], []
    for field in array.encoding["fields"]:
        own = cell_dimensions(field, array.dims[:-1])
        labels.append(pd.Series(np.nan, range(math.prod(field.sizes[dim] for dim in own)), object))
        try:
            labels[-1][:] = region_labels(given, field, own).tolist() if own else np.nan
        except InputError as error:
            refusals.append(error)
    if (joined := pd.concat(labels)).isna().all() and refusals:
        raise refusals[0]
    return pd.Categorical(joined.tolist())


def _flags(given: Any, array: xr.DataArray, dims: Sequence[Hashable]) -> Flags:
    """Flag the nodes of a box, of a list of labels, or of a mask."""
    sizes = {dim: array.sizes[dim] for dim in dims}
    along = {name: array[name].variable for name in (*dims, *array.coords)}
    flat = {
        name: xr.Variable("cell", own.set_dims(sizes).values.ravel(), own.attrs)
        for name, own in along.items()
        if own.dims and {*own.dims} <= {*dims}
    }
    cells, flags = xr.Dataset(coords=flat), np.zeros(math.prod(sizes.values()), bool)
    if isinstance(given, Mapping):
        flags[selected_places(cells, given).get("cell", [])] = True
        return flags
    if isinstance(given, list) and len(dims) == 1:
        labels, wanted = (
            pd.Index([plain_spelling(str(n)) for n in own])
            for own in (cells[dims[0]].values, given)
        )
        if len(unknown := wanted.difference(labels, sort=False)):
            raise InputError(
                f"the data lack {listing(unknown)}. They have: {listing(labels, most=5)}."
            )
        return labels.isin(wanted)
    mask = given if isinstance(given, xr.DataArray) else np.asarray(given)
    if mask.dtype.kind not in "biuf":
        raise InputError('give a box such as {"lat": slice(-5, 5)}, or a mask that is true inside.')
    return np.asarray(labels_by_field(1 * (np.abs(mask) > 0), array, dims) == 1)
