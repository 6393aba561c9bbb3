"""A table's values as (step, node) blocks, with their labels."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing
from dask_cgp.io.tables.dates import as_dates
from dask_cgp.io.tables.spool import Scanned
from dask_cgp.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Table:
    coords: xr.Dataset  # along "time" and "node"
    blocks: Callable[[int], Iterator[Floats]]  # given the steps in each
    columns: list[int]  # the places in the table that the values came from
    # For each row of the table and each of those columns, the step and the node.
    places: Callable[[], tuple[Ints, Ints]]
    name: Hashable = None

    def to_array(self) -> xr.DataArray:
        values, start = np.empty((self.coords.sizes["time"], self.coords.sizes["node"])), 0
        for block in self.blocks(max(2**20 // values.shape[1], 1)):
            values[start : start + len(block)] = block
            start += len(block)
        return xr.DataArray(values, self.coords.coords, ("time", "node"), self.name)


def time_coords(table: Scanned, times: Floats, trials: Floats) -> dict[str, Any]:
    coords: dict[str, Any] = {"time": np.arange(len(times))}
    if table.columns.dated:
        coords["time"] = as_dates(times)
    elif table.columns.time:
        coords["time"] = times.astype(int) if (times == times.round()).all() else times
    if table.columns.trial is not None:
        coords["trial"] = "time", np.array(list(map(str, table.trials.labels)))[trials.astype(int)]
    return coords


def label_array(labels: Sequence[Any]) -> np.ndarray:
    return np.asarray(pd.Index(labels, tupleize_cols=False))


def chosen_slots(table: Scanned, slots: list[int], wanted: Sequence[Hashable]) -> list[int]:
    """Return the value columns that `variable` names, or all of `slots`."""
    known = {table.columns.names[table.columns.values[slot]]: slot for slot in slots}
    if len(wanted) == 1 and wanted[0] not in known and isinstance(wanted[0], str):
        wanted = wanted[0].split(",")
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(
            f"variable names {listing(unknown)}, but the numeric columns are: {listing(known)}."
        )
    return [known[name] for name in wanted] or slots
