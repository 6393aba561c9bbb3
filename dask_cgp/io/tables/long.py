"""A table with a row per step and node."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing, warn
from dask_cgp.io.tables.columns import counters
from dask_cgp.io.tables.keys import Keys, check_numbers, distinct_times, key_names, value_columns
from dask_cgp.io.tables.spool import Scanned, Spool, Time
from dask_cgp.io.tables.table import Table, label_array, time_variable
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.calendars import HOUR, on_sunday_nights
from dask_cgp.options import MAX_NODES, ReadOptions

MOST_BUCKETS = 200
# Sets the second pass of an hour that the clock repeats apart from the first, while rows are dealt.
AGAIN = 2.0**-10


def long_table(table: Scanned, time: Time, keys: Keys, options: ReadOptions) -> Table:
    nodes = _Distinct.of(table, lambda _, chunk: chunk[:, keys.node])
    labels = key_names(table, keys.node, nodes.rows)
    if any(label in ("", "nan", None) for label in labels):
        raise InputError(
            f"Some rows of {table.source} have no {table.quoted(keys.node)}. Name their node, or "
            "drop them."
        )
    if len(labels) > MAX_NODES:
        raise InputError(f"{table.source} names {len(labels):,} nodes; the limit is {MAX_NODES:,}.")
    taken = [*time.columns, *keys.columns]
    check_numbers(table, places := value_columns(table, taken, options))
    facts, varying = _attributes(table, nodes, [p for p in table.numeric if p not in taken])
    if len(keys.node) > 1:
        parts = zip(keys.node, nodes.rows.T, strict=True)
        facts |= {str(table.name(p)): table.fact(p, column) for p, column in parts}
    if not options.variables:
        places = [_only_values(table, keys, places, [p for p in varying if p in places])]
    steps = _steps(table, time, keys)
    coords: dict[str, Any] = {
        "time": time_variable(
            np.floor(steps.rows[:, -1]) if steps.repeats else steps.rows[:, -1],
            time.dated,
            time.zoned,
        )
    }
    if keys.trial:
        coords["trial"] = "time", np.array(key_names(table, keys.trial, steps.rows[:, :-1]), str)
    names = [table.name(place) for place in places]
    coords["node"] = label_array(
        labels if len(places) == 1 else [(name, label) for name in names for label in labels]
    )
    coords |= {n: ("node", np.tile(v, len(places))) for n, v in facts.items() if n not in coords}
    pivot = _Pivot(table, steps, nodes, labels, places)
    return Table(
        xr.Dataset(coords=coords),
        pivot.blocks,
        places,
        pivot.places,
        f"down the rows, from {table.quoted(time.columns)}",
        f"named by {table.quoted(keys.node)}, with values from {table.quoted(places, most=4)}",
        table.names[places[0]] or None if len(places) == 1 else None,
    )


@dataclass(frozen=True)
class _Distinct:
    """The distinct rows of some columns, and the number of any row among them."""

    read: Callable[[int, Floats], Floats]  # those columns, given a chunk and its first row
    levels: list[pd.Index]
    found: pd.Index  # of the rows' places in the grid of levels
    repeats: bool = False

    @classmethod
    def of(cls, table: Scanned, read: Callable[[int, Floats], Floats], sort: bool = False) -> Self:
        levels: list[Any] = []
        for start, chunk in _numbered(table):
            columns = [pd.unique(column) for column in read(start, chunk).T]
            levels = [
                pd.unique(np.append(*both)) for both in zip(levels or columns, columns, strict=True)
            ]
        levels = [pd.Index(np.sort(level) if sort else level) for level in levels]
        grid = cls(read, levels, pd.RangeIndex(len(levels[0])))
        if len(levels) == 1:
            return grid
        found = np.empty(0, int)
        for start, chunk in _numbered(table):
            found = pd.unique(np.append(found, grid._cells(start, chunk)))
        return cls(read, levels, pd.Index(np.sort(found) if sort else found))

    @property
    def rows(self) -> Floats:
        places = np.unravel_index(self.found, list(map(len, self.levels)))
        return np.column_stack([own[p] for own, p in zip(self.levels, places, strict=True)])

    def numbers(self, start: int, chunk: Floats) -> Ints:
        return self.found.get_indexer(self._cells(start, chunk))

    def _cells(self, start: int, chunk: Floats) -> Ints:
        pairs = zip(self.levels, self.read(start, chunk).T, strict=True)
        places = [level.get_indexer(column) for level, column in pairs]
        return np.asarray(np.ravel_multi_index(places, list(map(len, self.levels))))


def _numbered(table: Scanned) -> Iterator[tuple[int, Floats]]:
    start = 0
    for chunk in table.spool.chunks():
        yield start, chunk
        start += len(chunk)


def _steps(table: Scanned, time: Time, keys: Keys) -> _Distinct:
    """Return the distinct runs and times, in order."""
    again = _rows_of_repeated_hours(table, time, keys)

    def read(start: int, chunk: Floats) -> Floats:
        times = time.of(chunk)
        if len(again):
            times = times + AGAIN * np.isin(start + np.arange(len(chunk)), again)
        return np.column_stack([chunk[:, keys.trial], times])

    steps = _Distinct.of(table, read, sort=True)
    return _Distinct(read, steps.levels, steps.found, repeats=bool(len(again)))


def _rows_of_repeated_hours(table: Scanned, time: Time, keys: Keys) -> Ints:
    """Return the rows that give a node's Sunday night again. The time axis judges if clocks did."""
    if not time.dated or time.zoned:
        return np.empty(0, int)
    times = distinct_times(table, time)
    night = on_sunday_nights(times)
    if len(times) < 2 or np.median(np.diff(times)) > HOUR or (times % 1).any() or not night.any():
        return np.empty(0, int)
    pieces, wanted = [], pd.Index(times[night])
    for start, chunk in _numbered(table):
        rows = np.flatnonzero(wanted.get_indexer(own := time.of(chunk)) >= 0)
        pieces.append(pd.DataFrame(chunk[rows][:, keys.columns], start + rows).assign(at=own[rows]))
    newest_first = np.sign(np.diff(time.of(table.head))).sum() < 0
    repeated = pd.concat(pieces).duplicated(keep="last" if newest_first else "first")
    return repeated.index[repeated].to_numpy()


def _attributes(
    table: Scanned, nodes: _Distinct, places: list[int]
) -> tuple[dict[str, np.ndarray], list[int]]:
    """Return the numeric columns that are constant for each node, and the places of the others."""
    places = [place for place in places if place >= table.indexes]
    lowest, highest = np.full((2, len(places), len(nodes.found)), np.nan)
    for start, chunk in _numbered(table):
        own = nodes.numbers(start, chunk)
        for slot, place in enumerate(places):
            np.fmin.at(lowest[slot], own, chunk[:, place])
            np.fmax.at(highest[slot], own, chunk[:, place])
    varies, present = (highest > lowest).any(axis=1), ~np.isnan(lowest).all(axis=1)
    constant = {str(table.names[places[s]]): lowest[s] for s in np.flatnonzero(present & ~varies)}
    constant.pop("", None)
    return constant, [places[slot] for slot in np.flatnonzero(varies)]


def _only_values(table: Scanned, keys: Keys, numeric: list[int], varying: list[int]) -> int:
    """Return the one column that holds the values, or ask."""
    empty = [p for p in numeric if np.isnan(table.lowest[p]) and table.names[p] != ""]
    counting = counters(table) if len(varying) > 1 else []
    places = [place for place in varying if place not in counting] or varying
    if not places:
        cause = f"{table.quoted(empty)} is empty" if empty else "no column changes with time"
        raise InputError(
            f"{table.source} is a long table with no values: {cause}. Supply them, as numbers."
        )
    if len(places) > 1:
        raise InputError(
            f"{table.source} has a row for each time and {table.quoted(keys.node)}, and its values "
            f"may be in: {listing(map(table.name, places))}. Name one or several with variable= "
            "(--variable). If those columns are the nodes, of separate runs, give trial= (--trial) "
            "or a list of runs. If time lies in several columns, list them with time= (--time)."
        )
    if left := [*empty, *(place for place in varying if place not in places)]:
        warn(f"Left out columns of {table.source} that hold no series: {table.quoted(left)}.")
    return places[0]


@dataclass(frozen=True)
class _Pivot:
    table: Scanned
    steps: _Distinct
    nodes: _Distinct
    labels: list[object]
    columns: list[int]

    def places(self) -> tuple[Ints, Ints]:
        entries = np.concatenate([self._entries(*piece) for piece in _numbered(self.table)])
        steps, nodes = entries[:, :2].astype(int).T
        return steps[:, None], nodes[:, None] + len(self.labels) * np.arange(len(self.columns))

    def blocks(self, size: int) -> Iterator[Floats]:
        """Deal the rows into buckets of time, so that each is read twice whatever their order."""
        count = len(self.steps.found)
        span = size * -(-count // (size * MOST_BUCKETS))
        buckets = [Spool(3 + len(self.columns), in_memory=2**16) for _ in range(0, count, span)]
        for piece in _numbered(self.table):
            entries = self._entries(*piece)
            homes = (entries[:, 0] // span).astype(np.uint8)
            order = np.argsort(homes, kind="stable")
            ends = np.cumsum(np.bincount(homes, minlength=len(buckets)))
            for bucket, own in zip(buckets, np.split(entries[order], ends[:-1]), strict=True):
                bucket.append(own)
        for start in range(0, count, size):
            yield self._block(buckets[start // span], start, min(size, count - start))

    def _entries(self, start: int, chunk: Floats) -> Floats:
        """Return rows of step, node, line and values."""
        places = self.steps.numbers(start, chunk), self.nodes.numbers(start, chunk)
        return np.column_stack([*places, chunk[:, -1], self.table.numbers(chunk, self.columns)])

    def _block(self, bucket: Spool, start: int, size: int) -> Floats:
        values = np.full((size, len(self.columns), len(self.labels)), np.nan)
        lines = np.full((size, len(self.labels)), -1)
        for entries in bucket.chunks():
            entries = entries[(start <= entries[:, 0]) & (entries[:, 0] < start + size)]
            steps, nodes, own = (entries[:, :3].astype(int) - [start, 0, 0]).T
            before = lines[steps, nodes]
            lines[steps, nodes] = own
            other = np.where(before >= 0, before, lines[steps, nodes])
            if (clash := np.flatnonzero(other != own)).size:
                pair = sorted([own[clash[0]], other[clash[0]]])
                raise InputError(
                    f"Rows {pair[0]} and {pair[1]} of {self.table.source} both give node "
                    f"{self.labels[nodes[clash[0]]]!r} at one time. Drop the repeats, or name the "
                    "column that tells them apart: among node= (--node), or as trial= (--trial)."
                )
            values[steps, :, nodes] = entries[:, 3:]
        return values.reshape(size, -1)
