"""Find where a table's data begin and end, and which of the rows above names its columns."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.io.tables.dates import is_clock, is_date
from dask_cgp.io.tables.numbers import NumberFormat, is_number
from dask_cgp.io.tables.spool import Kind
from dask_cgp.io.tables.text import Row, check_width
from dask_cgp.labels import plain_spelling

_BLANK = NumberFormat()
# The layout is judged on this many rows: as many as hold so many cells, and no fewer than the next.
SAMPLES = (1000, 50_000), (30, 2_000_000), (4, np.inf)


@dataclass(frozen=True)
class Header:
    names: list[str]  # "" where a column has none
    spelled: list[str]  # the last row of names, as it stands in the file
    first_data: int  # its place among the first rows
    last_data: int  # where the data end among them
    required: int  # the cells that a row must have; any others follow a trailing separator

    @property
    def named(self) -> bool:
        return bool(self.spelled)

    def is_repeated(self, cells: Sequence[Any]) -> bool:
        own = self.spelled
        return bool(own) and text_of(cells[0]) == own[0] and _trimmed(cells) == own


def text_of(cell: Any) -> str:
    return cell.strip() if isinstance(cell, str) else f"{cell:.15g}"


def is_blank(cells: Sequence[Any]) -> bool:
    return not any(map(text_of, cells))


def quoted(row: Row) -> str:
    """Return how a message refers to a row."""
    return f"line {row[0]} ({', '.join(filter(None, map(text_of, row[1][:6])))[:40]!r})"


def kind_of(cells: Sequence[Any], after_date: bool = False) -> Kind:
    """Say what most of a column's cells are. One that is empty counts as numbers."""
    present = [cell for cell in cells if not _BLANK.is_missing(cell)]
    present = present[:: len(present) // 20 + 1]
    if after_date and present and all(is_clock(cell, dotted=True) for cell in present):
        return "clock"
    counts = Counter(map(_kind, present))
    return max(counts, key=lambda kind: (counts[kind], kind == "text"), default="number")


def is_heading(cells: Sequence[Any], below: Sequence[Any]) -> bool:
    """Say whether a row is of names, enough of them for the row of data below."""
    names = [cell for cell in cells[:200] if not _BLANK.is_missing(cell)]
    enough = max(0.8 * len(_trimmed(below[:200])) - 1, 1 + (len(_trimmed(below)) > 2))
    return _distinct(names) >= enough and not _has_values(names) and _has_values(below)


def first_rows(rows: Iterator[Row], header: int | None, source: str) -> list[Row]:
    """Return the rows by which the layout is judged, from the header's line if that is given."""
    sample, cells, skipped = list[Row](), 0, 0
    for row in rows:
        check_width(len(row[1]), source)
        if row[0] < (header or 0):
            skipped += not is_blank(row[1])
            continue
        sample.append(row)
        cells += len(row[1])
        if not any(len(sample) < most and cells < size for most, size in SAMPLES):
            break
    if skipped:
        warn(f"Skipped {counted(skipped, 'row')} above the header of {source}.")
    return sample


def find_header(sample: Sequence[Row], line: int | None, source: object) -> Header:
    """`sample` is the first rows. `line` is the header's, if the user gave it."""
    start, valued = _first_table(sample, given=line is not None)
    if not valued or sum(not is_blank(cells) for _, cells in sample) < 2:
        raise InputError(f"{source} has no rows of numbers. It should have a row for each step.")
    body, end = [sample[place][1] for place in valued[len(valued) // 2 :]], valued[-1] + 1
    width = Counter(map(len, body)).most_common(1)[0][0]
    body = [cells for cells in body if len(cells) == width]
    required = max(len(_trimmed(cells)) for cells in body)
    columns = list(zip(*(cells[:200] for cells in body), strict=True))
    kinds = [kind_of(c) if not all(map(_BLANK.is_missing, c)) else None for c in columns]
    after = [place for place in range(start, end) if sample[place][0] > (line or 0)]
    first = next((p for p in after if _is_data(sample[p][1], kinds, required)), None)
    if first is None:
        raise InputError(f"{source} has no rows of data after line {line or 0}.")
    has_names = any(_distinct(cells) > required / 2 for _, cells in sample[start:first])
    if line is None and not has_names and _labels_by_number(sample[first][1], body):
        first = next((p for p in valued if p > first), first + 1)
    above = [row for row in sample[:first] if not is_blank(row[1])]
    chosen = _pick(sample[start:first], required) if line is None else above[:1] * bool(line)
    # The first nodes may have no values, and the first steps only marks of missing ones.
    while (
        chosen and sample[first - 1][0] > chosen[-1][0] and _is_empty(sample[first - 1][1], kinds)
    ):
        first -= 1
    if skipped := [quoted(row) for row in above if row not in chosen and row[0] < sample[first][0]]:
        warn(f"Skipped what is neither header nor data in {source}: {listing(skipped, most=4)}.")
    if not chosen:
        if line != 0:
            warn(
                f"{source} seems to have no header. If it has, give its line with header= "
                "(--header)."
            )
        return Header([""] * width, [], first, end, width)
    names = _names(chosen, width, required)
    spellings = Counter(map(plain_spelling, {*names}))
    if alike := listing(repr(name) for name, count in spellings.items() if count > 1):
        warn(f"Columns of {source} have names that differ only in spaces or coding: {alike}.")
    required = max(required, len(_trimmed(names)))
    return Header(names, _trimmed(chosen[-1][1]), first, end, required)


def _first_table(sample: Sequence[Row], given: bool) -> tuple[int, list[int]]:
    """Return the first table's start, and its rows with values. A preamble or a legend is none."""
    tables: list[tuple[int, list[int]]] = [(0, [])]
    heading = None
    for place, (_, cells) in enumerate(sample):
        if not _has_values(cells):
            continue
        own = tables[-1][1]
        between = [row[1] for row in sample[own[-1] + 1 if own else 0 : place]]
        above = [_trimmed(row) for row in between if not is_blank(row)]
        if above and any(is_heading(row, cells) for row in above[-3:]):
            if own and above != [heading]:
                tables.append((own[-1] + 1, []))
            heading = above[-1]
        tables[-1][1].append(place)
    shapes = [(len(own), len(sample[own[-1]][1]) if own else 0) for _, own in tables]
    most, widest = max(shapes, key=np.prod)
    start, valued = next(
        table
        for table, (rows, width) in zip(tables, shapes, strict=True)
        if (given and rows) or 5 * rows * width >= most * widest or (rows > 4 and width == widest)
    )
    fullest = max((count_values(sample[p][1]) for p in valued[:: len(valued) // 9 + 1]), default=0)
    while len(valued) > 1 and 2 * count_values(sample[valued[-1]][1]) <= fullest:
        valued.pop()
    return start, valued


def count_values(cells: Sequence[Any]) -> int:
    return sum(_kind(cell) != "text" for cell in cells[:200] if not _BLANK.is_missing(cell))


def _kind(cell: Any) -> Kind:
    if is_number(cell):
        return "number"
    return "date" if is_date(cell) else "clock" if is_clock(cell) else "text"


def _has_values(cells: Sequence[Any]) -> bool:
    return any(_kind(cell) != "text" for cell in cells if text_of(cell))


def _trimmed(cells: Sequence[Any]) -> list[str]:
    texts = list(map(text_of, cells))
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _is_data(cells: Sequence[Any], kinds: Sequence[Kind | None], width: int) -> bool:
    pairs = list(zip(cells, kinds, strict=False))
    if timed := [_kind(cell) == kind for cell, kind in pairs if kind in ("date", "clock")]:
        return timed[0] and len(_trimmed(cells)) > 0
    numbers = [is_number(c) for c, kind in pairs if kind == "number" and not _BLANK.is_missing(c)]
    # The first column is often time, and a row about the data has its label there or nothing.
    opens_well = next((kind != "number" or is_number(c) for c, kind in pairs if text_of(c)), False)
    faulty = "text" in kinds and len(numbers) == 2  # A long table's row, with a fault to report.
    return len(cells) >= width and opens_well and 2 * sum(numbers) > len(numbers) - faulty


def _is_empty(cells: Sequence[Any], kinds: Sequence[Kind | None]) -> bool:
    """Say whether a row has its labels, and nothing else but marks that no unit could be."""
    filled = [not _BLANK.is_missing(cell) for cell in cells[: len(kinds)]]
    plain = {*kinds} <= {"number", "text", None} and "-" not in map(text_of, cells)
    return plain and not is_blank(cells) and filled == [kind == "text" for kind in kinds]


def _labels_by_number(cells: Sequence[Any], body: Sequence[Sequence[Any]]) -> bool:
    """Say whether a first row of numbers is unlike the data, and so names the columns."""
    if _in_order(cells, evenly=True) or (_in_order(cells) and not _in_order(body[-1])):
        return True
    texts = [text_of(cell) for cell in cells]
    labels = texts if texts[0] else texts[1:]
    if len(labels) < 2 or not all(map(str.isdecimal, labels)) or len(set(labels)) < len(labels):
        return False
    below = [text_of(cell).lstrip("-") for row in body[:20] for cell in row[1:50]]
    counts_up = len(labels) > 2 and (np.diff(list(map(int, labels))) == 1).all()
    return bool(counts_up or 2 * sum(map(str.isdecimal, below)) < len(list(filter(None, below))))


def _in_order(cells: Sequence[Any], evenly: bool = False) -> bool:
    """Say whether a row's numbers rise or fall as times would, too steadily for chance."""
    numbers = [_BLANK.read(text.replace(",", ".")) for text in _trimmed(cells[:200])]
    steps = np.diff([number for number in numbers if number is not None and np.isfinite(number)])
    if not (len(steps) and ((steps > 0).all() or (steps < 0).all())):
        return False
    return bool(len(steps) > 2 and np.allclose(steps, steps[0])) if evenly else len(steps) > 5


def _distinct(cells: Sequence[Any]) -> int:
    return len(set(map(text_of, cells)) - {""})


def _names_most(cells: Sequence[Any], width: int) -> bool:
    return len(cells) >= width - 1 and (_distinct(cells) > 1 or _distinct(cells) >= width - 1 > 0)


def _pick(above: Sequence[Row], width: int) -> list[Row]:
    """Return the row with the most names and, if it needs them, the rows of groups beside it."""
    rows = [row for row in above if _names_most(row[1], width)]
    if not rows:
        return []
    most = max(_distinct(cells[1:]) for _, cells in rows)
    best = [row for row in rows if _distinct(row[1][1:]) == most]
    # Of equals, units come after names, and a blank line parts a preamble from both.
    blanks = [line for line, cells in above if is_blank(cells) and line < best[-1][0]]
    header = next(row for row in best if row[0] > max(blanks, default=0))
    for reach in range(3):
        chosen = [row for row in rows if abs(row[0] - header[0]) <= reach]
        for levels in (chosen[:2], chosen[-2:], chosen):
            # A cell that was merged over its group is blank in all but the first column.
            names = _joined([[*map(text_of, own), *[""] * width][1:width] for _, own in levels])
            if header in levels and len(set(names) - {""}) == len(names):
                return levels
    return [header]


def _names(rows: Sequence[Row], width: int, required: int) -> list[str]:
    levels = []
    for _, cells in rows:
        texts = [text_of(cell) for cell in cells]
        texts[0] = texts[0].lstrip("#").strip() if texts[0].startswith("# ") else texts[0]
        while len(texts) > width and not texts[-1]:
            texts.pop()
        texts = texts[1:] if len(texts) == width + 1 and texts[0] in ("", "#") else texts
        if len(texts) > width:
            raise InputError(
                f"The header, {quoted(rows[0])}, has {len(texts)} names for {width} columns."
            )
        if len(rows) == 1 and len(texts) == required - 1:  # R names no column of row names.
            texts.insert(0, "")
        levels.append(texts + [""] * (width - len(texts)))
    return _joined(levels)


def _joined(levels: list[list[str]]) -> list[str]:
    for level in levels[:-1]:
        for place in range(1, min(len(level), len(levels[-1]))):
            level[place] = level[place] or (levels[-1][place] and level[place - 1])
    return ["/".join(filter(None, parts)) for parts in zip(*levels, strict=False)]
