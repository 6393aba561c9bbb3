"""A side table of facts about the nodes, such as where they are."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing, warn
from dask_cgp.io.locations import Location, is_location
from dask_cgp.io.records import read_records
from dask_cgp.labels import plain_spelling
from dask_cgp.options import ReadOptions


def with_attributes(array: xr.DataArray, options: ReadOptions) -> xr.DataArray:
    """Add the table's columns as coordinates of the dimension whose labels one of them holds."""
    labels = {dim: _names(array[dim].values) for dim in array.dims if array[dim].dtype.kind != "M"}
    if is_location(attributes := options.attributes):
        attributes = Location.of(attributes, options.storage_options)
        header = _header_row(attributes, options, labels.values())
        keys, table = (
            read_records(attributes, options, n, header) for n in (None, lambda *_: True)
        )
    elif isinstance(attributes, pd.DataFrame):
        plain = isinstance(attributes.index, pd.RangeIndex)
        keys = table = attributes if plain else attributes.reset_index()
    else:
        raise InputError(
            f"attributes must be a table or its path; got {type(attributes).__name__}."
        )
    matches = {
        (dim, name): np.isin(own, _names(keys[name])).mean()
        for dim, own in labels.items()
        for name in keys
    }
    if not any(matches.values()):
        raise InputError(f"No column of attributes ({listing(keys)}) holds the nodes' names.")
    dim, key = max(matches, key=matches.__getitem__)
    names = pd.Index(_names(keys[key]))
    if names.has_duplicates:
        raise InputError(f"attributes lists a node twice: {listing(names[names.duplicated()])}.")
    if len(lacking := labels[dim][~np.isin(labels[dim], names)]):
        warn(f"attributes has nothing on {listing(lacking)}.")
    facts = table.drop(columns=key).set_axis(names).reindex(labels[dim])
    new = [name for name in facts if name and name not in array.dims]
    return array.assign_coords({name: (dim, _plain(facts[name])) for name in new})


def _header_row(location: Location, options: ReadOptions, labels: Iterable[np.ndarray]) -> int:
    """Return which row is the header, counting from 1, or 0 if there is none."""
    rows = read_records(location, options, header=0)
    matches = {
        (place, dim): np.isin(_names(column), own)
        for (dim, own), (place, column) in product(enumerate(labels), rows.items())
    }
    for (place, _), is_node in matches.items():
        # A first row is a node's if it names one that no other row does, in the column of names.
        first, *others = _names(rows[place])
        if is_node[0] and first not in others and is_node[1:].mean() > 0.5:
            warn(
                f"{location} has no header, so its facts are called {listing(rows)}. Add one, such "
                "as node,lat,lon, to say what they are."
            )
            return 0
    if not matches or rows.iloc[0].notna().all():
        return 1
    key = max(matches, key=lambda own: matches[own].sum())
    return _row_below_title(rows.drop(columns=key[0]), matches[key])


def _row_below_title(cells: pd.DataFrame, is_node: np.ndarray) -> int:
    """A title leaves columns unnamed. The header is the last row of words above the numbers."""
    text = cells.fillna("").astype(str).to_numpy(str)
    has_digit = np.vectorize(lambda cell: any(map(str.isdigit, cell)), otypes=[bool])(text)
    is_word = ((text != "") & ~has_digit)[: is_node.argmax(), has_digit[is_node].all(axis=0)]
    worded = np.flatnonzero(is_word.all(axis=1)) if is_word.size else ()
    return int(max(worded, default=0)) + 1


def _names(labels: Any) -> np.ndarray:
    return np.array([plain_spelling(label) for label in np.asarray(labels).astype(str).tolist()])


def _plain(column: pd.Series) -> np.ndarray:
    return column.to_numpy() if column.dtype.kind in "biuf" else column.fillna("").to_numpy(str)
