"""Put steps in time order, and place new data on a fitted model's clock."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.numerics.arrays import Floats, Ints

# A long weekend in business days is five typical steps.
WIDEST_REGULAR_STEP = 5.5


def is_calendar(coord: xr.DataArray) -> bool:
    if coord.dtype.kind == "M" or isinstance(coord.dtype, pd.PeriodDtype):
        return True
    return coord.dtype == object and coord.size > 0 and hasattr(coord.values.flat[0], "year")


@dataclass(frozen=True)
class TimeAxis:
    """A run's instants as increasing numbers: seconds for a calendar, else the data's own."""

    kind: str  # "calendar", "number", or "none" where steps carry no usable label
    instants: Floats
    order: Ints | None = None  # the sort that was needed, if any

    @classmethod
    def of(cls, array: xr.DataArray, time: Hashable) -> Self:
        coord = _time_coordinate(array, time)
        if coord is None or not coord.size:
            return cls("none", np.arange(array.sizes[time], dtype=float))
        kind, instants = _as_numbers(coord)
        if np.isnan(instants).any():
            raise InputError(
                f"Step {np.flatnonzero(np.isnan(instants))[0]} of {time!r} has no time. "
                "Give every step a time, or drop those that lack one."
            )
        order = None if (np.diff(instants) > 0).all() else np.argsort(instants, kind="stable")
        if order is not None:
            instants = instants[order]
            if (repeats := np.diff(instants) == 0).any():
                raise InputError(
                    "These times appear more than once: "
                    f"{listing(pd.unique(coord.to_index()[order][1:][repeats]), most=5)}. Drop "
                    "the repeats or, if the data hold separate runs, pass them as a list or with "
                    "trial=."
                )
            warn(f"The steps were not in time order, so they were sorted by {time!r}.")
        _warn_of_jumps(instants)
        return cls(kind, instants, order)

    def as_record(self) -> dict[str, Any]:
        step = (self.instants[-1] - self.instants[0]) / max(len(self.instants) - 1, 1)
        return {"kind": self.kind, "start": float(self.instants[0]), "step": float(step)}

    def positions_on(self, clock: dict[str, Any]) -> Floats | None:
        """Return these steps' places on a recorded clock, if the two can be compared."""
        if "none" in (self.kind, clock["kind"]) or self.kind != clock["kind"]:
            return None
        places = (self.instants - clock["start"]) / clock["step"]
        # Months and business days are uneven in seconds, but count as one step each.
        counted_places = np.round(places[0]) + np.arange(len(places))
        return counted_places if np.abs(places - counted_places).max() < 4 else places


def _time_coordinate(array: xr.DataArray, time: Hashable) -> xr.DataArray | None:
    if time in array.coords:
        return array[time]
    dated = [c for c in array.coords.values() if c.dims == (time,) and is_calendar(c)]
    return dated[0].compute() if len(dated) == 1 else None


def _as_numbers(coord: xr.DataArray) -> tuple[str, Floats]:
    index = coord.to_index()
    if isinstance(index, xr.CFTimeIndex):
        return "calendar", index.asi8 / 1e6
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if is_calendar(coord):
        since = pd.to_datetime(index, utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
        return "calendar", np.asarray(since / pd.Timedelta(1, "s").as_unit("s"), dtype=float)
    if coord.dtype.kind == "m":
        return "number", coord.values / np.timedelta64(1, "s")
    if coord.dtype.kind in "iuf":
        return "number", coord.values.astype(float)
    return "none", np.arange(coord.size, dtype=float)


def _warn_of_jumps(instants: Floats) -> None:
    steps = np.diff(instants)
    if steps.size and (jumps := int((steps > WIDEST_REGULAR_STEP * np.median(steps)).sum())):
        warn(
            f"The time axis has {counted(jumps, 'jump')} much longer than its usual step, and "
            "steps are taken as evenly spaced. Reindex to a regular axis so that no lag crosses "
            "one."
        )
