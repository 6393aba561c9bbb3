"""Read a CSV file: a header of node names, then a row per step."""

import csv
import io
from collections import Counter
from collections.abc import Hashable

import pandas as pd

from dask_cgp.errors import InputError, listing
from dask_cgp.io.frames import time_column
from dask_cgp.io.locations import Location


def read_text(location: Location) -> str:
    try:
        return location.fs.cat_file(location.path).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{location} is not UTF-8 text. Save it as CSV in UTF-8.") from None


def read_table(location: Location, time: Hashable | None) -> pd.DataFrame:
    """Return the table with time as its index. Node names stay the text they are in the file."""
    text = read_text(location)
    names = _header(text, location)
    frame = pd.read_csv(io.StringIO(text), header=0, names=names, low_memory=False)
    column = time_column(frame, time)
    if column is None and (not names[0] or frame.dtypes.iloc[0].kind not in "biuf"):
        column = names[0]
    if column is None:
        return frame
    frame = frame.set_index(column)
    return frame if frame.index.dtype.kind in "iuf" else frame.set_axis(_dates(frame.index))


def _header(text: str, location: Location) -> list[str]:
    rows = csv.reader(io.StringIO(text, newline=None))
    names = [name.strip() for name in next(rows, [])]
    if len(names) < 2:
        raise InputError(f"The first line of {location} must name the series, parted by commas.")
    if (
        any("." in name for name in names)
        and pd.to_numeric(pd.Series(names[1:]), errors="coerce").notna().all()
    ):
        raise InputError(f"The first line of {location} holds numbers. Add a header of node names.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Columns of {location} share a name: {listing(map(repr, repeated))}.")
    for row in rows:
        if row and len(row) != len(names):
            raise InputError(
                f"Line {rows.line_num} of {location} has {len(row)} fields, but the header has "
                f"{len(names)}."
            )
    return names


def _dates(index: pd.Index) -> pd.Index:
    dates = pd.to_datetime(index.str.strip(), format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        raise InputError(
            f"Cannot read {index[dates.isna()][0]!r} in column {index.name!r} as a time. "
            "Write times as numbers or as ISO 8601 dates, such as 2024-01-31."
        )
    return dates.tz_localize(None)
