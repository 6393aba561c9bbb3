"""The times that would follow a series, on its own calendar."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.prepare.panel import Part


def later_times(part: Part, steps: int) -> Any:
    index = part.original.get_index(part.roles.time).sort_values()
    ahead = np.arange(1, steps + 1)
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps)
    if part.time.kind == "none":
        return len(index) - 1 + ahead
    dated = isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex) and len(index) > 2
    if dated and (frequency := "B" if part.time.business else xr.infer_freq(index[-20:])):
        own = {"calendar": index.calendar, "use_cftime": True} if index.dtype == object else {}
        return xr.date_range(index[-1], periods=steps + 1, freq=frequency, **own)[1:]
    stride = np.sort(np.diff(index[-20:]))[(min(len(index), 20) - 2) // 2] if len(index) > 1 else 1
    if isinstance(index, pd.DatetimeIndex) and 28 <= pd.Timedelta(stride).days <= 31:
        return pd.DatetimeIndex([index[-1] + pd.DateOffset(months=int(n)) for n in ahead])
    return [index[-1] + stride * int(n) for n in ahead]
