"""Small tables that hold no series: attributes, edges, transforms."""

from typing import Any

import pandas as pd

from dask_cgp.errors import InputError
from dask_cgp.io.formats import format_of
from dask_cgp.io.frames import FRAME_FORMATS, stored_frames
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.tables.header import is_blank, text_of
from dask_cgp.io.tables.numbers import NumberFormat
from dask_cgp.io.tables.reading import rows_of_cells
from dask_cgp.options import ReadOptions


def read_records(
    url: PathOrUrl, options: ReadOptions, numeric: Any = None, header: int = 1
) -> pd.DataFrame:
    """Return a small table with one header row or none, as text and with None for empty cells.

    `header` is its place among the rows that are not blank, or 0. Columns that are all numbers
    become so, if `numeric` says yes to their name and their place.
    """
    location, options = Location.of(url), options.for_side_files
    if not location.fs.isfile(location.path):
        raise InputError(f"There is no file at {location}.")
    if (kind := format_of(location)) in FRAME_FORMATS:
        frame = pd.concat(stored_frames(location, kind))
        return frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    with rows_of_cells(location, kind, options) as found:
        rows = [cells for _, cells in found if not is_blank(cells)]
    del rows[: max(header - 1, 0)]
    if not header and rows:
        rows.insert(0, [f"column {place + 1}" for place in range(len(rows[0]))])
    if not rows or not all(is_blank(row[len(rows[0]) :]) for row in rows):
        raise InputError(f"{location} must begin with a header that names every column.")
    cut = ([text_of(cell) or None for cell in row[: len(rows[0])]] for row in rows)
    frame = pd.DataFrame(cut, dtype=object)
    frame = frame.iloc[1:].set_axis(frame.iloc[0].fillna("").tolist(), axis=1)
    for place, name in enumerate(frame.columns):
        if numeric and numeric(name, place):
            cells = frame.iloc[:, place].to_numpy(object, na_value="")
            values, unread = NumberFormat.of(cells, options).read_all(cells)
            frame.isetitem(place, cells if unread.any() else values)
    return frame
