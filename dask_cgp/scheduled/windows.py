"""The steps that a job fits."""

from collections.abc import Hashable

import xarray as xr

from dask_cgp.errors import InputError
from dask_cgp.prepare.time_axis import steps_between
from dask_cgp.scheduled.job_file import Window


def window_steps(array: xr.DataArray, time: Hashable, window: Window) -> tuple[int, int]:
    """Return `[first, stop)`. Both ends of the window count, and an end date counts whole."""
    if window == Window():
        return 0, array.sizes[time]
    index = array.get_index(time)
    if not index.is_monotonic_increasing:
        raise InputError("A window needs the steps in time order. Sort them, or leave it out.")
    first, stop = steps_between(index, window.start, window.end)
    return max(first, stop - (window.last or stop)), stop


def cut_steps(array: xr.DataArray, time: Hashable, first: int, stop: int) -> xr.DataArray:
    """Cut some steps out, and note where they lay, for drivers that go by row."""
    own = array.isel({time: slice(first, stop)})
    own.encoding = own.encoding | {"rows": (first, array.sizes[time])}
    return own
