"""A table as rows of numbers, in memory while it is small and in a temporary file after."""

import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dask_cgp.io.tables.columns import Columns
from dask_cgp.numerics.arrays import Floats

CHUNK_CELLS = 2**18
# Each row: its line, its time read two ways, its trial, then the labels' codes and the values.
LINE, TIME, TRIAL, LABELS = 0, 1, 3, 4


class Spool:
    def __init__(self, width: int, in_memory: int = 2**24) -> None:
        self.width, self.rows = width, 0
        self._file = tempfile.SpooledTemporaryFile(in_memory)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: Floats) -> None:
        self._file.seek(8 * self.width * self.rows)
        self._file.write(np.ascontiguousarray(rows, float).tobytes())
        self.rows += len(rows)

    def chunks(self, rows: int | None = None) -> Iterator[Floats]:
        rows = rows or max(CHUNK_CELLS // self.width, 1)
        for start in range(0, self.rows, rows):
            self._file.seek(8 * self.width * start)
            yield np.frombuffer(self._file.read(8 * self.width * rows)).reshape(-1, self.width)

    def columns(self, places: list[int]) -> Floats:
        return np.concatenate([chunk[:, places] for chunk in self.chunks()])


@dataclass
class Codes:
    """A column's distinct labels, numbered as they first appear."""

    numbers: dict[Any, int] = field(default_factory=dict)

    def of(self, cells: Any) -> Floats:
        codes, labels = pd.factorize(cells, use_na_sentinel=False)
        known = [self.numbers.setdefault(label, len(self.numbers)) for label in labels]
        return np.array(known, float)[codes]

    @property
    def labels(self) -> list[Any]:
        return list(self.numbers)


@dataclass
class Scanned:
    """A table after one pass over it."""

    source: str
    columns: Columns
    spool: Spool
    labels: list[Codes]
    trials: Codes
    named: bool = True
    way: int = 0  # which reading of the time is right
    unread: dict[int, str] = field(default_factory=dict)  # value columns that hold only text

    @classmethod
    def empty(cls, source: str, columns: Columns) -> "Scanned":
        width = LABELS + len(columns.labels) + len(columns.values)
        return cls(source, columns, Spool(width), [Codes() for _ in columns.labels], Codes())

    @property
    def first_value(self) -> int:
        return LABELS + len(self.labels)

    def add(self, lines: Any, times: Floats, labels: Any, values: Floats) -> None:
        """`labels` gives the cells of the column at a place."""
        columns = self.columns
        trials = 0.0 if columns.trial is None else self.trials.of(labels(columns.trial))
        rows = np.empty((len(values), self.spool.width))
        rows[:, LINE], rows[:, TIME:TRIAL], rows[:, TRIAL] = lines, times, trials
        for slot, (codes, place) in enumerate(zip(self.labels, columns.labels, strict=True)):
            rows[:, LABELS + slot] = codes.of(labels(place))
        rows[:, self.first_value :] = values
        self.spool.append(rows)
