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
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any, TypeAlias

from fsspec.compression import compr

from dask_cgp.errors import InputError, warn
from dask_cgp.io.locations import Location
from dask_cgp.io.tables.numbers import looks_like_a_value
from dask_cgp.options import ReadOptions

Row: TypeAlias = tuple[int, list[Any]]  # its line number, and its cells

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


def text_rows(location: Location, options: ReadOptions) -> Iterator[Row]:
    encoding = options.encoding or _encoding(location)
    try:
        with _opened(location) as file:
            lines = io.TextIOWrapper(file, encoding, newline="")
            sample = [line.lstrip("\ufeff") for line in itertools.islice(lines, _SAMPLE_LINES)]
            if declared := sample and re.fullmatch(r"sep=(.)\s*", sample[0]):
                sample[0] = "\n"
            separator = options.separator or (declared[1] if declared else _separator(sample))
            reader = _split(itertools.chain(sample, lines), separator)
            yield from ((reader.line_num, cells) for cells in reader)
    except UnicodeError:
        raise InputError(
            f"{location} is not {encoding} text. Give its encoding= (--encoding)."
        ) from None
    except csv.Error as error:
        raise InputError(
            f"{location} is not a table ({error}). Is a quotation mark unclosed?"
        ) from None


@contextmanager
def _opened(location: Location) -> Iterator[IO[bytes]]:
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


def _encoding(location: Location) -> str:
    with _opened(location) as file:
        start = file.read(4096)
        if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
            return marked
        if b"\0" in start:
            for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
                if high_bytes.count(0) > 0.7 * len(high_bytes) and b"\0\0\0" not in start:
                    return name
            line = start.count(b"\n", 0, start.index(0)) + 1
            raise InputError(
                f"{location} is not text (line {line} has a NUL byte), nor zarr, NetCDF, Parquet "
                "or Excel."
            )
        pieces = itertools.chain([start], iter(lambda: file.read(2**20), b""))
        return _utf8_or_legacy(pieces, location)


def _utf8_or_legacy(pieces: Iterable[bytes], location: Location) -> str:
    accents, strays, line = 0, 0, 1
    for text in codecs.iterdecode(pieces, "utf-8", "surrogateescape"):
        if not strays:
            line += _STRAY.split(text, 1)[0].count("\n")
        if not text.isascii():
            strays += len(_STRAY.findall(text))
            accents += len(_ACCENT.findall(text))
    if not strays:
        return "utf-8"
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


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _separator(sample: list[str]) -> str:
    """Pick the separator that gives rows of one width, whose cells look like values."""
    body = [line for line in sample if line.strip()][-_SAMPLE_LINES // 2 :]

    def merit(separator: str) -> float:
        try:
            rows = list(_split(body, separator))
        except csv.Error:
            return 0.0
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        cells = [cell for row in rows for cell in row[:50]]
        values = sum(map(looks_like_a_value, cells)) / max(len(cells), 1)
        # Commas and spaces also occur within cells, so they must do clearly better.
        return (width > 1) * count * (0.2 + values) * {",": 0.9, " ": 0.6}.get(separator, 1.0)

    return max(_SEPARATORS, key=merit)
