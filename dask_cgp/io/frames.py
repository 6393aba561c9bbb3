"""A DataFrame with a column per node, as a labelled array."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing
from dask_cgp.options import TIME_NAMES


def frame_to_array(frame: pd.DataFrame, time: Hashable | None) -> xr.DataArray:
    if (column := time_column(frame, time)) is not None:
        frame = frame.set_index(column)
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError(
            "The rows have a MultiIndex. Unstack it so that rows are steps and columns are nodes."
        )
    frame = frame.infer_objects()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biuf":
            _check_empty(frame.iloc[:, position])
    # MultiIndex and categorical labels become plain ones.
    labels = np.asarray(frame.columns.to_flat_index())
    time = "time" if time is None else time
    values = frame.to_numpy(dtype=float, na_value=np.nan)
    return xr.DataArray(
        values, {time: (time, frame.index.rename(time)), "node": labels}, (time, "node")
    )


def time_column(frame: pd.DataFrame, time: Hashable | None) -> Hashable | None:
    """Return the column that holds time, or None if the index does."""
    if time is not None:
        if time in frame.columns:
            return time
        if time in (frame.index.name, "time"):
            return None
        raise InputError(
            f"time={time!r} is not a column. The columns are: {listing(frame.columns)}."
        )
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) or frame.index.name is not None:
        return None
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if len(dated) == 1:
        return dated[0]
    # A series may well be called "t" or "day", so a name counts only on the first column.
    first = frame.columns[:1]
    return first[0] if len(first) and str(first[0]).lower() in TIME_NAMES else None


def _check_empty(column: pd.Series) -> None:
    if column.dtype.kind == "c":
        raise InputError(f"Column {column.name!r} is complex. Fit its real part or its magnitude.")
    present = column.dropna()
    if present.empty:
        return
    unreadable = present[pd.to_numeric(present, errors="coerce").isna()]
    culprit = unreadable if len(unreadable) else present
    raise InputError(
        f"Column {column.name!r} is not numeric: row {culprit.index[0]} holds {culprit.iloc[0]!r}. "
        "Correct or drop it or, if it is the time column, name it with time= (--time)."
    )
