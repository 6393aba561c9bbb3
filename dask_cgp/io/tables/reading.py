"""A file or a DataFrame as a `Table`, whatever its layout."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dask_cgp.errors import InputError
from dask_cgp.io.formats import format_of
from dask_cgp.io.frames import FRAME_FORMATS, foreign_frames, stored_frames
from dask_cgp.io.locations import Location
from dask_cgp.io.tables.across import across_table, header_times, time_is_across
from dask_cgp.io.tables.columns import drop_rows_without_time, find_time
from dask_cgp.io.tables.keys import find_keys
from dask_cgp.io.tables.long import long_table
from dask_cgp.io.tables.scan_cells import scan_cells
from dask_cgp.io.tables.scan_frames import plain_frame, scan_frames
from dask_cgp.io.tables.spool import Scanned
from dask_cgp.io.tables.table import Table
from dask_cgp.io.tables.text import Row, text_rows
from dask_cgp.io.tables.wide import wide_table
from dask_cgp.io.tables.workbooks import sheet_rows
from dask_cgp.options import ReadOptions


def read_table(source: Any, options: ReadOptions) -> Table:
    """`source` is a location, or a DataFrame of any library."""
    if isinstance(source, pd.DataFrame):
        if table := plain_frame(source, options):
            return table
        scanned = scan_frames(iter([source]), "the DataFrame", options)
    elif not isinstance(source, Location):
        scanned = scan_frames(foreign_frames(source), f"the {type(source).__name__}", options)
    elif (kind := format_of(source)) in FRAME_FORMATS:
        scanned = scan_frames(stored_frames(source, kind), str(source), options)
    else:
        with rows_of_cells(source, kind, options) as rows:
            scanned = scan_cells(rows, str(source), options)
    table = _laid_out(scanned, options, strict=not isinstance(source, Location))
    return replace(table, marks=frozenset(scanned.marks))


def _laid_out(table: Scanned, options: ReadOptions, strict: bool) -> Table:
    if options.time_in == "columns":
        return across_table(table, header_times(table, options), options)
    settled = options.time_in or options.time is not None or options.trial is not None
    if settled or (header := header_times(table, options)) is None:
        time = find_time(table, options)
    else:
        time = None
        # The rows need no time that makes sense, if the header has one.
        with suppress(*([] if header.kind in ("numbers", "names") else [InputError])):
            time = find_time(table, options)
        if time_is_across(table, header, time):
            return across_table(table, header, options)
        time = time or find_time(table, options)
    if time:
        drop_rows_without_time(table, time)
    keys = find_keys(table, time, options)
    if time and keys.node:
        return long_table(table, time, keys, options)
    return wide_table(table, time, keys.trial, options, strict)


def like_frame(frame: pd.DataFrame, values: np.ndarray, options: ReadOptions) -> pd.DataFrame:
    """Return the frame with the (step, node) values in place of those that were read from it."""
    table, result = read_table(frame, options), frame.copy(deep=False)
    result.isetitem([p - frame.index.nlevels for p in table.columns], values[table.places()])
    return result


def rows_of_cells(
    location: Location, kind: str, options: ReadOptions
) -> AbstractContextManager[Iterator[Row]]:
    if kind == "workbook":
        return nullcontext(sheet_rows(location, options.sheet))
    return text_rows(location, options)
