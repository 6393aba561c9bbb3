"""The steps that a job fits."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError
from dask_cgp.scheduled.job_file import Window


def window_steps(array: xr.DataArray, time: Hashable, window: Window) -> tuple[int, int]:
    """Return `[first, stop)`. Both ends of the window count, and an end date counts whole."""
    if window == Window():
        return 0, array.sizes[time]
    index = array.get_index(time)
    if not index.is_monotonic_increasing:
        raise InputError("A window needs the steps in time order. Sort them, or leave it out.")
    try:
        own = index.slice_indexer(_label(window.start, index), _label(window.end, index))
    except (TypeError, ValueError, KeyError):
        raise InputError(
            f"The window's start and end must be times like the data's {index[0]}."
        ) from None
    first, stop, _ = own.indices(len(index))
    if first >= stop:
        raise InputError(
            f"No step lies in the window. The data run from {index[0]} to {index[-1]}."
        )
    return max(first, stop - (window.last or stop)), stop


def _label(instant: Any, index: pd.Index) -> Any:
    if isinstance(instant, datetime.datetime) and instant.tzinfo:
        instant = instant.astimezone(datetime.UTC).replace(tzinfo=None)
    if instant is not None and isinstance(instant, float | int) != np.issubdtype(
        np.asarray(index).dtype, np.number
    ):
        raise TypeError
    return instant.isoformat() if isinstance(instant, datetime.date) else instant
