"""A text file's rows, whatever its compression, encoding and separator."""

import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any, Self, TypeAlias

import pandas as pd
from fsspec.compression import compr

from dask_cgp.errors import InputError, warn
from dask_cgp.io.locations import Location
from dask_cgp.io.tables.numbers import looks_like_a_value
from dask_cgp.options import MAX_NODES, ReadOptions

Row: TypeAlias = tuple[int, list[Any]]  # its line number, and its cells

LONGEST_LINE = 2**26  # in bytes
BLOCK = 2**22  # characters that pandas is given at a time
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    **{b"BZh%d1AY" % level: "bz2" for level in range(1, 10)},
    b"\xfd7zXZ": "xz",
    b"PK\x03\x04": "zip",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY, _ACCENT = re.compile(r"[\udc80-\udcff]"), re.compile(r"[^\x00-\x7f\udc80-\udcff]")
_SEPARATORS = ",;\t| "
_SAMPLE_LINES = 60


class TextRows:
    """Gives rows one at a time or, where they are regular, a block at a time."""

    def __init__(self, file: IO[str], separator: str | None) -> None:
        self._file, self._line = file, 0
        sample, length = list[str](), 0
        while len(sample) < (_SAMPLE_LINES if length < BLOCK else 3) and (line := file.readline()):
            sample.append(line.lstrip("\ufeff"))
            length += len(line)
        if declared := sample and re.fullmatch(r"sep=(.)\s*", sample[0]):
            sample[0] = "\n"
        self.separator = separator or (declared[1] if declared else _separator(sample))
        self._waiting: Iterator[str] = iter(sample)
        self._reader = _split(self._lines(), self.separator)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Row:
        cells = next(self._reader)
        return self._line, cells

    def _lines(self) -> Iterator[str]:
        while line := next(self._waiting, "") or self._file.readline():
            self._line += 1
            yield line

    def block(self, parse: Callable[[str], pd.DataFrame | None]) -> pd.DataFrame | None:
        """Return the next rows, indexed by line. If `parse` fails on them, they stay to be read."""
        text = "".join(self._waiting) or self._file.read(BLOCK) + self._file.readline()
        lines = text.count("\n") + (not text.endswith("\n"))
        # A line for each row, or a message could not name the line.
        if not text or (frame := parse(text)) is None or len(frame) != lines:
            self._waiting = io.StringIO(text, newline="")
            return None
        self._line += lines
        return frame.set_axis(pd.RangeIndex(self._line - lines + 1, self._line + 1))


@contextmanager
def text_rows(location: Location, options: ReadOptions) -> Iterator[TextRows]:
    encoding = _checked_encoding(location, options)
    try:
        with decompressed(location) as file:
            yield TextRows(io.TextIOWrapper(file, encoding, newline=""), options.separator)
    except UnicodeError:
        raise InputError(
            f"{location} is not {encoding} text. Give its encoding= (--encoding)."
        ) from None
    except csv.Error as error:
        raise InputError(
            f"{location} is not a table ({error}). Is a quotation mark unclosed?"
        ) from None


@contextmanager
def decompressed(location: Location) -> Iterator[IO[bytes]]:
    with location.fs.open(location.path, "rb") as raw:
        start = raw.read(8)
        raw.seek(0)
        kind = next((kind for mark, kind in _COMPRESSIONS.items() if start.startswith(mark)), None)
        try:
            if kind == "zip" and len(names := zipfile.ZipFile(raw).namelist()) != 1:
                raise InputError(f"{location} holds {len(names)} files. Unpack the one to use.")
            yield compr[kind](raw, mode="rb") if kind else raw
        except (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError):
            raise InputError(f"{location} is cut short or damaged. Fetch it again.") from None


def check_width(columns: int, source: object) -> None:
    if columns > MAX_NODES:
        raise InputError(
            f"{source} has more columns than the limit of {MAX_NODES:,}. Keep fewer; or, if they "
            "are steps, store the series as zarr."
        )


def _checked_encoding(location: Location, options: ReadOptions) -> str:
    """Go through the bytes once, for their encoding and for lines too long to hold."""
    with decompressed(location) as file:
        start = file.read(4096)
        pieces = itertools.chain([start], iter(lambda: file.read(2**16), b""))
        checked = _within_limits(pieces, location)
        given = None if options.is_side_file else options.encoding
        if not (encoding := given or _wide_encoding(start, location)):
            return _utf8_or_legacy(checked, location, options.encoding)
        for _ in checked:
            pass
        return encoding


def _within_limits(pieces: Iterable[bytes], location: Location) -> Iterator[bytes]:
    length = columns = 0
    for piece in pieces:
        if (end := max(piece.rfind(b"\n"), piece.rfind(b"\r"))) >= 0:
            length = columns = 0
        length += len(unfinished := piece[end + 1 :])
        columns += max(map(unfinished.count, b",;\t|")) or len(unfinished.split()[1:])
        check_width(columns, location)
        if length > LONGEST_LINE:
            raise InputError(
                f"{location} has a line longer than the limit of {LONGEST_LINE // 2**20} MiB. Is "
                "it a table, with a line for each row?"
            )
        yield piece


def _wide_encoding(start: bytes, location: Location) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if b"\0" not in start:
        return None
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes) and b"\0\0\0" not in start:
            return name
    line = start.count(b"\n", 0, start.index(0)) + 1
    raise InputError(
        f"{location} is not text (line {line} has a NUL byte), nor any other format that is read "
        "here. Load it yourself, and pass a DataFrame or a DataArray."
    )


def _utf8_or_legacy(pieces: Iterable[bytes], location: Location, legacy: str | None) -> str:
    accents, strays, line = 0, 0, 1
    for text in codecs.iterdecode(pieces, "utf-8", "surrogateescape"):
        if not strays:
            line += (text if text.isascii() else _STRAY.split(text, 1)[0]).count("\n")
        if not text.isascii():
            strays += len(_STRAY.findall(text))
            accents += len(_ACCENT.findall(text))
    if not strays:
        return "utf-8"
    if legacy and not codecs.lookup(legacy).name.startswith("utf"):
        return legacy
    # Read in either encoding, one name could become two.
    if accents >= strays:
        raise InputError(
            f"{location} is mostly UTF-8, but line {line} is not. Correct that line, or give the "
            "file's encoding= (--encoding)."
        )
    warn(
        f"{location} is not UTF-8, so it is read as Windows-1252. If names look wrong, give its "
        "encoding= (--encoding)."
    )
    return "cp1252"


def _split(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t", strict=strict)


def _separator(sample: list[str]) -> str:
    """Pick the separator that gives rows of one width, whose cells look like values."""
    body = [line for line in sample if line.strip()][-_SAMPLE_LINES // 2 :]

    def merit(separator: str, strict: bool = True) -> float:
        try:
            rows = list(_split(body, separator, strict))
        except csv.Error:  # Quoted fields end at the true separator, unless a file is sloppy.
            return 0.1 * merit(separator, strict=False) if strict else 0.0
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        cells = [cell for row in rows for cell in row[:50]]
        values = sum(map(looks_like_a_value, cells)) / max(len(cells), 1)
        # Commas and spaces also occur within cells, so they must do clearly better.
        return (width > 1) * count * (0.2 + values) * {",": 0.9, " ": 0.6}.get(separator, 1.0)

    return max(_SEPARATORS, key=merit)
