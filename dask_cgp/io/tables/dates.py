"""Dates as people write them. Day and month are told apart by the whole column."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_cgp.errors import InputError, warn
from dask_cgp.io.tables.columns import CALENDAR_PARTS
from dask_cgp.numerics.arrays import Floats

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_EITHER_WAY = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)(?![\d.]),?(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[./-](\d\d?)[./-](\d\d?)(?!\d)(.*)|(\d{4})(?:[/-]|-?M)(\d\d?)")
_QUARTER = re.compile(r"(\d{4})[ -]?Q([1-4])|Q([1-4])[ /-]?(\d{4})")
_WEEK = re.compile(r"(\d{4})-?W(\d\d)")
_MONTH_YEAR = re.compile(r"(\d\d?)/(\d{4})")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?", re.IGNORECASE)
_NAMED = re.compile(
    rf"(\w+,? )?(\d\d?(st|nd|rd|th|\.)?[ -]?)?{_MONTH}[a-z]*\.?[ ,-]*\d.*", re.IGNORECASE
)
_SHORT_YEAR = re.compile(rf"((?:\d\d?[ -])?{_MONTH}[a-z]*[ -])(\d\d)", re.IGNORECASE)
_EPOCH = pd.Timestamp(0, tz="UTC").as_unit("us")


def is_date(cell: Any) -> bool:
    return isinstance(cell, str) and _spellings(cell.strip()) is not None


def read_dates(cells: Sequence[Any]) -> Floats:
    """Return seconds since 1970 as (cell, 2): read day first, and month first. NaN is neither."""
    spelled = [(isinstance(cell, str) and _spellings(cell.strip())) or ("", "") for cell in cells]
    day_first, month_first = ([pair[way] for pair in spelled] for way in (0, 1))
    seconds = _parse(day_first)
    return np.column_stack([seconds, seconds if day_first == month_first else _parse(month_first)])


def calendar_seconds(parts: Floats) -> Floats:
    """Return seconds since 1970 from columns of year, month and, as far as given, day to second."""
    fields = pd.DataFrame(dict(zip(CALENDAR_PARTS, parts.T, strict=False)))
    return as_seconds(pd.to_datetime(fields.assign(day=fields.get("day", 1)), errors="coerce"))


def as_seconds(dates: Any) -> Floats:
    return np.asarray((pd.to_datetime(dates, utc=True) - _EPOCH) / pd.Timedelta(1, "s"), float)


def as_dates(seconds: Floats) -> np.ndarray:
    return np.round(seconds * 1e6).astype("int64").astype("datetime64[us]")


def settle_order(readings: Floats, failures: Sequence[str], given: str | None, example: str) -> int:
    """Return 0 for day first or 1 for month first, from (date, 2) readings of the whole column.

    `failures` holds, for each way, where it first failed; or nothing.
    """
    ways = [("dmy", "mdy").index(given)] if given else [0, 1]
    if not (possible := [way for way in ways if not failures[way]]):
        places = " or ".join(dict.fromkeys(failures[way] for way in ways))
        raise InputError(
            f"Cannot read {places} as a date. Spell all dates alike, best as 2024-01-31."
        )
    if len(possible) == 1 or np.array_equal(*readings.T):
        return possible[0]
    even = [_is_even(readings[:, way]) for way in possible]
    if sum(even) != 1:
        raise InputError(
            f"Dates such as {example!r} may have the day or the month first. Say which with "
            'date_order="dmy" or "mdy" (--date-order).'
        )
    first = ("day", "month")[even.index(True)]
    warn(f"Dates such as {example!r} are read {first} first: only then are they evenly spaced.")
    return even.index(True)


def _is_even(seconds: Floats) -> bool:
    steps = np.diff(np.unique(seconds))
    return bool(steps.size and steps.max() < 3.5 * steps.min())


def _spellings(text: str) -> tuple[str, str] | None:
    """Return the text in a form with one meaning, read day first and read month first."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, rest = (
            match.group(1, 2, 3, 4) if match[1] else (match[5], match[6], "1", "")
        )
        text = f"{year}-{month:0>2}-{day:0>2}{rest}"
    elif match := _EITHER_WAY.fullmatch(text):
        one, other, year, rest = match.groups()
        year = _full_year(year)
        return f"{year}-{other:0>2}-{one:0>2}{rest}", f"{year}-{one:0>2}-{other:0>2}{rest}"
    elif match := _QUARTER.fullmatch(text):
        text = f"{match[1] or match[4]}-{3 * int(match[2] or match[3]) - 2:02}-01"
    elif match := _WEEK.fullmatch(text):
        monday = datetime.date.fromisocalendar(int(match[1]) or 1, 1, 1)
        text = str(monday + datetime.timedelta(weeks=int(match[2]) - 1))
    elif match := _MONTH_YEAR.fullmatch(text):
        text = f"{match[2]}-{match[1]:0>2}-01"
    elif match := _SHORT_YEAR.fullmatch(text):
        text = match[1] + _full_year(match[2])
    elif _CLOCK.fullmatch(text):
        text = f"1970-01-01 {text}"
    elif not (_NAMED.fullmatch(text) and re.search(r"\d{4}", text)):
        return None
    return text, text


def _full_year(year: str) -> str:
    """Records lie in the past, so two digits mean the latest such year that is not well ahead."""
    latest = datetime.date.today().year + 5
    return year if len(year) == 4 else str(latest - (latest - int(year)) % 100)


def _parse(texts: list[str]) -> Floats:
    index = pd.Index(texts, dtype=object)
    seconds = as_seconds(pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)).copy()
    # The general parser would swap a month of 13 for a day, so it gets only what it must.
    others = np.isnan(seconds) & ~index.str.match(r"\d{4}-(1[3-9]|[2-9]\d)|$")
    if others.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = pd.to_datetime(index[others], format="mixed", errors="coerce", utc=True)
        seconds[others] = as_seconds(parsed)
    return seconds
