"""One pass over a table of cells as they were typed: text, or a sheet's."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.io.tables.columns import Columns, counts_on, find_columns
from dask_cgp.io.tables.dates import calendar_seconds, is_date, read_dates, settle_order
from dask_cgp.io.tables.header import find_header, is_blank, kind_of, quoted, text_of
from dask_cgp.io.tables.numbers import NumberFormat, is_number
from dask_cgp.io.tables.spool import CHUNK_CELLS, TIME, Scanned
from dask_cgp.io.tables.text import Row
from dask_cgp.numerics.arrays import Floats
from dask_cgp.options import ReadOptions

SAMPLE_ROWS, SAMPLE_CELLS = (30, 1000), 50_000


def scan_cells(rows: Iterator[Row], source: str, options: ReadOptions) -> Scanned:
    sample = list(itertools.islice(rows, SAMPLE_ROWS[0]))
    widest = max((len(cells) for _, cells in sample), default=1) or 1
    sample += itertools.islice(rows, min(SAMPLE_CELLS // widest, SAMPLE_ROWS[1]))
    header = find_header(sample, options.header, source)
    body = [
        cells[: len(header.names)]
        for _, cells in sample[header.first_data :]
        if len(cells) >= len(header.names)
    ]
    if not body:
        raise InputError(f"The rows of {source} are shorter than its header.")
    cells = np.array(body, object)
    kinds = [kind_of(column) for column in cells.T]
    numeric = cells[:, [kind == "number" for kind in kinds]]
    numbers = NumberFormat.of(numeric.ravel()[:SAMPLE_CELLS], options)
    counting = [kinds[0] == "number" and counts_on(numbers.read_all(cells[:, 0])[0])]
    columns = find_columns(header.names, kinds, counting, options)
    scanner = _Scanner(source, columns, numbers)
    remaining = scanner.data_rows(itertools.chain(sample[header.first_data :], rows))
    while chunk := list(itertools.islice(remaining, CHUNK_CELLS // len(columns.names) + 1)):
        scanner.take(chunk)
    scanner.table.named = header.named
    return scanner.finish(options.date_order)


class _Scanner:
    def __init__(self, source: str, columns: Columns, numbers: NumberFormat) -> None:
        self.table, self._columns, self._numbers = Scanned.empty(source, columns), columns, numbers
        self._has_numbers = np.zeros(len(columns.values), bool)
        self._date_failures, self._two_way_date = ["", ""], ""

    def data_rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Leave out blank rows, comments, repeats of the header, and what follows the data."""
        names, source = list(self._columns.names), self.table.source
        notes: list[Row] = []
        blanks: list[Row] = []
        for line, cells in rows:
            if self._is_data(cells):
                if notes:
                    raise InputError(
                        f"In {source}, {quoted(notes[0])} lies among the data, but has no time or "
                        "is no row of them. Correct or remove it."
                    )
                if len(cells) != len(names) and (
                    len(cells) < len(names) or not is_blank(cells[len(names) :])
                ):
                    raise InputError(
                        f"Line {line} of {source} has {len(cells)} fields where {len(names)} are "
                        "expected."
                    )
                # With no time column, an empty row is all that shows that a step is missing.
                yield from blanks if not self._columns.time else ()
                blanks.clear()
                yield line, cells[: len(names)]
            elif is_blank(cells):
                blanks += [(line, [""] * len(names))] * (len(cells) >= len(names))
            elif not text_of(cells[0]).startswith("#") and list(map(text_of, cells)) != names:
                notes.append((line, cells))
        if notes:
            warn(
                f"Skipped {counted(len(notes), 'row')} below the data of {source}: "
                f"{listing(map(quoted, notes), most=3)}."
            )

    def take(self, chunk: Sequence[Row]) -> None:
        lines = np.array([line for line, _ in chunk])
        cells = np.array([row for _, row in chunk], object)
        values, unread = self._numbers.read_all(cells[:, self._columns.values])
        self._has_numbers |= ~np.isnan(values).all(axis=0)
        for slot in np.flatnonzero(unread.any(axis=0)).tolist():
            row = unread[:, slot].argmax()
            example = f"line {lines[row]} holds {cells[row, self._columns.values[slot]]!r}"
            self.table.unread.setdefault(slot, example)

        def labels(place: int) -> np.ndarray:
            return np.array([text_of(cell) for cell in cells[:, place]], object)

        self.table.add(lines, self._times(cells, lines), labels, values)

    def finish(self, date_order: str | None) -> Scanned:
        table, columns = self.table, self._columns
        if not table.spool.rows:
            raise InputError(
                f"No row of {table.source} has a time. Name its column with time= (--time)."
            )
        for slot, example in table.unread.items():
            if self._has_numbers[slot]:
                raise InputError(
                    f"Column {columns.names[columns.values[slot]] or columns.values[slot] + 1!r} "
                    f"of {table.source} is not all numbers: {example}. Correct it, declare it "
                    "with na_values= (--na-values), or give the decimal mark with decimal= "
                    "(--decimal)."
                )
        if self._two_way_date or any(self._date_failures):
            readings = np.concatenate(
                [np.unique(chunk[:, TIME : TIME + 2], axis=0) for chunk in table.spool.chunks()]
            )
            table.way = settle_order(readings, self._date_failures, date_order, self._two_way_date)
        return table

    def _is_data(self, cells: Sequence[object]) -> bool:
        time = self._columns.time
        if not time:
            return (
                len(cells) > 0
                and not is_blank(cells)
                and any(text_of(c) and is_number(c) for c in cells)
            )
        if len(cells) <= time[0] or self._numbers.is_missing(cell := cells[time[0]]):
            return False
        return is_date(cell) or is_number(cell)

    def _times(self, cells: np.ndarray, lines: np.ndarray) -> Floats:
        own = cells[:, self._columns.time]
        if not self._columns.time:
            return np.zeros((len(cells), 2))
        if not self._columns.dated:
            readings = self._numbers.read_all(own)[0].repeat(2, axis=1)
        elif own.shape[1] > 1 and not is_date(own[0, 0]):
            readings = calendar_seconds(self._numbers.read_all(own)[0])[:, None].repeat(2, axis=1)
        else:
            codes, texts = pd.factorize(
                np.array(
                    [" ".join(map(text_of, row)).replace("T00:00:00 ", " ") for row in own], object
                )
            )
            readings = read_dates(texts)[codes]
        for way, failed in enumerate(np.isnan(readings).T):
            if failed.any() and not self._date_failures[way]:
                row = failed.argmax()
                self._date_failures[way] = (
                    f"{text_of(own[row, 0])!r} (line {lines[row]} of {self.table.source})"
                )
        if (two_way := np.abs(readings[:, 0] - readings[:, 1]) > 0).any():
            self._two_way_date = self._two_way_date or text_of(own[two_way.argmax(), 0])
        return readings
