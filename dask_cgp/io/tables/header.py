"""Find where a table's data begin, and which of the rows above names its columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cgp.errors import InputError, listing, warn
from dask_cgp.io.tables.dates import is_date
from dask_cgp.io.tables.numbers import NumberFormat, is_number
from dask_cgp.io.tables.text import Row

_BLANK = NumberFormat()


@dataclass(frozen=True)
class Header:
    names: list[str]  # "" where a column has none
    first_data: int  # its place among the rows
    named: bool


def text_of(cell: Any) -> str:
    return cell.strip() if isinstance(cell, str) else f"{cell:.15g}"


def is_blank(cells: Sequence[Any]) -> bool:
    return not any(map(text_of, cells))


def quoted(row: Row) -> str:
    """Return how a message refers to a row."""
    return f"line {row[0]} ({', '.join(filter(None, map(text_of, row[1][:6])))[:40]!r})"


def kind_of(cells: Sequence[Any]) -> str:
    """Say what most of a column's cells are: "date", "number", "text" or "empty"."""
    present = [cell for cell in cells if not _BLANK.is_missing(cell)]
    kinds = Counter(_kind(cell) for cell in present[:: len(present) // 20 + 1])
    return kinds.most_common(1)[0][0] if present else "empty"


def find_header(sample: Sequence[Row], line: int | None, source: object) -> Header:
    """`sample` is the first rows. `line` is the header's, if the user gave it."""
    filled = [row for row in sample if not is_blank(row[1])]
    valued = [row for row in filled if any(_kind(c) != "text" for c in row[1] if text_of(c))]
    if not valued or len(filled) < 2:
        raise InputError(f"{source} has no rows of numbers. It should have a row for each step.")
    body = valued[len(valued) // 2 :]
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    columns = list(zip(*(cells for _, cells in body if len(cells) == width), strict=True))
    kinds = [kind_of(column) for column in columns[:200]]
    after = [place for place, row in enumerate(sample) if row[0] > (line or 0)]
    first = next((p for p in after if _is_data(sample[p][1], kinds, width)), None)
    if first is None:
        raise InputError(f"{source} has no rows of data after line {line or 0}.")
    if line is None and _labels_by_number(sample[first][1], columns):
        first += not any(_names_most(cells, width) for _, cells in sample[:first])
    above = [row for row in sample[:first] if not is_blank(row[1])]
    chosen = _pick(sample[:first], width) if line is None else [r for r in above if r[0] == line]
    if skipped := [quoted(row) for row in above if row not in chosen]:
        warn(f"Skipped what is neither header nor data in {source}: {listing(skipped, most=4)}.")
    if not chosen:
        if line != 0:
            warn(
                f"{source} seems to have no header. If it has, give its line with header= "
                "(--header)."
            )
        return Header([""] * width, first, named=False)
    names = _names(chosen, width)
    if repeated := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
        raise InputError(f"Columns of {source} share a name: {listing(map(repr, repeated))}.")
    return Header(names, first, named=True)


def _kind(cell: Any) -> str:
    return (
        "date" if is_date(cell) and not is_number(cell) else "number" if is_number(cell) else "text"
    )


def _is_data(cells: Sequence[Any], kinds: Sequence[str], width: int) -> bool:
    pairs = list(zip(cells, kinds, strict=False))
    if dated := [is_date(cell) for cell, kind in pairs if kind == "date"]:
        return dated[0]
    numbers = [is_number(cell) for cell, kind in pairs if kind == "number" and text_of(cell)]
    # The first column is often time, and a row about the data has its label there or nothing.
    opens_well = len(cells) > 0 and (kinds[0] != "number" or is_number(cells[0]))
    return len(cells) >= width and opens_well and 2 * sum(numbers) > len(numbers)


def _labels_by_number(cells: Sequence[Any], columns: Sequence[Sequence[Any]]) -> bool:
    """Say whether a first row of whole numbers is unlike the data, and so names the columns."""
    texts = [text_of(cell) for cell in cells]
    labels = texts if texts[0] else texts[1:]
    if len(labels) < 2 or not all(map(str.isdecimal, labels)) or len(set(labels)) < len(labels):
        return False
    below = [text_of(cell).lstrip("-") for column in columns[1:50] for cell in column[:20]]
    counts_up = len(labels) > 2 and (np.diff(list(map(int, labels))) == 1).all()
    return bool(counts_up or 2 * sum(map(str.isdecimal, below)) < len(list(filter(None, below))))


def _distinct(cells: Sequence[Any]) -> int:
    return len(set(map(text_of, cells)) - {""})


def _names_most(cells: Sequence[Any], width: int) -> bool:
    return len(cells) >= width - 1 and (_distinct(cells) > 1 or _distinct(cells) >= width - 1 > 0)


def _pick(above: Sequence[Row], width: int) -> list[Row]:
    """Return the row with the most names and, if those repeat, the row of groups above it."""
    rows = [row for row in above if _names_most(row[1], width)]
    if not rows:
        return []
    most = max(_distinct(cells[1:]) for _, cells in rows)
    best = [row for row in rows if _distinct(row[1][1:]) == most]
    # Of equals, units come after names, and a blank line parts a preamble from both.
    blanks = [line for line, cells in above if is_blank(cells) and line < best[-1][0]]
    header = next(row for row in best if row[0] > max(blanks, default=0))
    if most == len([cell for cell in header[1][1:] if text_of(cell)]):
        return [header]
    return [row for row in rows if abs(row[0] - header[0]) <= 1][:2]


def _names(rows: Sequence[Row], width: int) -> list[str]:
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
        levels.append(texts)
    for place in range(1, len(levels[0]) if len(levels) > 1 else 0):
        levels[0][place] = levels[0][place] or levels[0][place - 1]
    return ["/".join(filter(None, parts)) for parts in zip(*levels, strict=False)]
