"""What goes with the series step by step: outside drivers, and the steps to use."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing, warn
from dask_cgp.io.locations import is_location
from dask_cgp.io.tables.columns import may_have_a_role
from dask_cgp.options import CALENDAR_FIELDS

_BY_DATE = re.compile(rf"({'|'.join(CALENDAR_FIELDS)})\s*=[\d\s,.]+|season\s*=[A-Za-z\s,]+")
_MONTHS = "JFMAMJJASOND"
_LAYOUT_OPTION = re.compile(r"\b(variable|time|time_in|trial|node|header|sheet|group)=")
_ONLY_FOR_THE_DATA = (
    " Such an option serves the data alone, so correct this file, or read it yourself and pass {} "
    "as a DataFrame."
)


def calendar_rule(where: Any) -> str | None:
    """Return `where` if it picks steps by their dates, as "month=12,1,2" does."""
    return where.strip() if isinstance(where, str) and _BY_DATE.fullmatch(where.strip()) else None


def side_series(
    given: Any, option: str, arrays: int, stacked: int, read: Callable[[Any], xr.DataArray]
) -> list[Any]:
    """Return a table for each of the data's arrays; or, for a calendar rule, its field and values.

    A list may have a member for each array, or for each of the runs `stacked` in a lone array.
    """
    if option == "where" and (rule := calendar_rule(given)):
        return [_field_and_values(rule)] * arrays
    is_list = isinstance(given, list | tuple) and len(given) > 1
    by_run = is_list and (is_location(given[0]) or not np.isscalar(given[0]))
    try:
        if by_run and len(given) == arrays:
            return [_as_table(own, option, read) for own in given]
        if by_run and len(given) == stacked:
            return [_stack([_as_table(own, option, read) for own in given])]
        return [_as_table(given, option, read)] * arrays
    except InputError as error:
        way_out = _ONLY_FOR_THE_DATA.format(option) * bool(_LAYOUT_OPTION.search(str(error)))
        raise InputError(f"In {option}: {error}{way_out}") from None


def _field_and_values(rule: str) -> tuple[str, list[int]]:
    """Read a rule. A range may go round the end of its cycle.

    >>> _field_and_values("month=11..2,6")
    ('month', [11, 12, 1, 2, 6])
    """
    name, listed = (part.strip() for part in rule.split("="))
    if name == "season":
        return "month", [month for part in listed.split(",") for month in _months_of(part.strip())]
    cycle, values = CALENDAR_FIELDS[name], list[int]()
    for part in listed.split(","):
        if not (ends := re.fullmatch(r"\s*(\d{1,5})\s*(?:\.\.\s*(\d{1,5})\s*)?", part)):
            raise InputError(f'where={rule!r} must be like "month=12,1,2" or "hour=8..17".')
        first, last = int(ends[1]), int(ends[2] or ends[1])
        if first <= last:
            values += range(first, last + 1)
        elif cycle:
            values += [*range(first, cycle.stop), *range(cycle.start, last + 1)]
        else:
            raise InputError(f'where={rule!r} runs backwards. Write "{last}..{first}".')
    if cycle and (never := [value for value in values if value not in cycle]):
        warn(f"where={rule!r}: {name} runs from {cycle[0]} to {cycle[-1]}, never {listing(never)}.")
    return name, values


def _months_of(initials: str) -> list[int]:
    """Read a season, which is named by its months.

    >>> _months_of("DJF"), _months_of("jjas")
    ([12, 1, 2], [6, 7, 8, 9])
    """
    first = (2 * _MONTHS).find(initials.upper())
    if first < 0 or not 2 <= len(initials) <= len(_MONTHS):
        raise InputError(
            f"where has no season {initials!r}. Name one by the initials of its months, as in "
            '"season=DJF".'
        )
    return [(first + n) % len(_MONTHS) + 1 for n in range(len(initials))]


def _stack(tables: list[xr.DataArray]) -> xr.DataArray:
    """Join the tables of runs that share their times."""
    try:
        return xr.concat(tables, "trial", join="outer", coords="minimal", compat="override")
    except ValueError:
        sizes = listing(dict.fromkeys(str(table.shape) for table in tables))
        raise InputError(
            f"each run needs a table of the same size, but they have {sizes}."
        ) from None


def _as_table(given: Any, option: str, read: Callable[[Any], xr.DataArray]) -> xr.DataArray:
    if isinstance(given, pd.Series):
        given = given.to_frame(option if given.name is None else given.name)
    elif isinstance(given, xr.DataArray):
        return (
            given.expand_dims(input=[given.name or option], axis=-1) if given.ndim == 1 else given
        )
    elif isinstance(given, list | tuple | np.ndarray):
        given = np.reshape(given, (len(given), -1)) if np.ndim(given) == 1 else np.asarray(given)
        return xr.DataArray(given, dims=("time", "input")) if given.ndim == 2 else read(given)
    if isinstance(given, pd.DataFrame) and all(dtype.kind in "biuf" for dtype in given.dtypes):
        # A ramp or a dummy is a driver here, however much it looks like a counter.
        dated, plain = isinstance(given.index, pd.DatetimeIndex), given.index.name is None
        if dated or (plain and not any(map(may_have_a_role, given.columns))):
            coords = {"input": given.columns.to_flat_index()} | (
                {"time": given.index.rename("time")} if dated else {}
            )
            return xr.DataArray(given.to_numpy(float, na_value=np.nan), coords, ("time", "input"))
    return read(given)
