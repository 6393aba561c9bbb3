"""A table with a row per step and a column per node."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dask_cgp.errors import InputError, listing, warn
from dask_cgp.io.tables.spool import TIME, TRIAL, Scanned
from dask_cgp.io.tables.table import Table, chosen_slots, label_array, time_coords
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.options import ReadOptions


def wide_table(table: Scanned, options: ReadOptions, strict: bool) -> Table:
    """Columns of text are refused if `strict`, and otherwise left out."""
    columns, spool = table.columns, table.spool
    seen = np.zeros(spool.width, bool)
    for chunk in spool.chunks():
        seen |= ~np.isnan(chunk).all(axis=0)
    slots = [
        slot
        for slot, place in enumerate(columns.values)
        if slot not in table.unread
        and (columns.names[place] != "" or seen[table.first_value + slot] or strict)
    ]
    slots = chosen_slots(table, slots, options.variables)
    texts = [
        columns.names[place]
        for place in (*columns.labels, *(columns.values[s] for s in table.unread))
    ]
    if not slots or (texts and strict and not options.variables):
        raise InputError(
            f"In {table.source}, {listing(map(repr, texts)) or 'every column'} is not numeric. "
            "Drop or correct it, or say what it is with time=, node= or trial=."
        )
    if texts and not options.variables:
        warn(
            f"Left out columns of {table.source} that hold no series: {listing(map(repr, texts))}."
        )
    places = [columns.values[slot] for slot in slots]
    names = [columns.names[place] for place in places]
    if "" in names and table.named and not strict:
        names = [name or f"column {place + 1}" for name, place in zip(names, places, strict=True)]
    coords = time_coords(table, *spool.columns([TIME + table.way, TRIAL]).T)
    coords["node"] = label_array(names) if table.named else np.arange(len(names))

    def blocks(steps: int) -> Iterator[Floats]:
        return (chunk[:, table.first_value + np.array(slots)] for chunk in spool.chunks(steps))

    def positions() -> tuple[Ints, Ints]:
        return np.arange(spool.rows)[:, None], np.arange(len(slots))

    return Table(xr.Dataset(coords=coords), blocks, places, positions)
