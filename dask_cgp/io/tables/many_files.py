"""The tables of a folder, a glob or an archive as one panel: a file per node, or per period."""

import posixpath
import re
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import xarray as xr

from dask_cgp.errors import FitWarning, InputError, WarningTally, counted, listing, warn
from dask_cgp.io.locations import Location
from dask_cgp.io.tables.dates import as_seconds
from dask_cgp.io.tables.keys import Keys
from dask_cgp.io.tables.long import long_table
from dask_cgp.io.tables.reading import read_table
from dask_cgp.io.tables.spool import Scanned, Time
from dask_cgp.io.tables.table import Table
from dask_cgp.io.tables.text import decompressed
from dask_cgp.io.tables.wide import wide_table
from dask_cgp.options import ReadOptions

_HIDDEN = re.compile(r"(^|/)(\.[^./]|__MACOSX|~\$)")
_ABOUT = re.compile(r"readme|licen[sc]e|metadata|codebook|manifest", re.IGNORECASE)
_LISTS = re.compile(r"(station|site|sensor|node|location)s|info|attributes", re.IGNORECASE)
_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zip)$")


@dataclass(frozen=True, eq=False)
class _File:
    name: str
    columns: list[Any]
    steps: int
    span: tuple[float, float]
    kind: str  # of its time: "UTC", "local", "number" or "none"
    time_from: str


def folder_table(location: Location, paths: Sequence[str], options: ReadOptions) -> Table:
    """Read the files at these paths, which a folder holds or a glob matches."""
    root = posixpath.commonpath(list(map(posixpath.dirname, paths)))
    names = {path.removeprefix(root).lstrip("/"): path for path in paths}
    members = (
        (name, replace(location, path=names[name], given=name))
        for name in _tables_among(list(names), location)
    )
    return _joined(members, str(location), options)


def parquet_folder_table(location: Location, paths: Sequence[str], options: ReadOptions) -> Table:
    """Read the folder as the parts of one table, unless each file then starts its times again."""
    names = [PurePosixPath(path.removeprefix(location.path)) for path in paths]
    if any(
        "=" in str(name) or re.match(r"part[-._]|_(common_)?metadata", name.name) for name in names
    ):
        return read_table(location, options)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        coords = read_table(location, options).coords
    one_table = "trial" in coords or coords.indexes["time"].is_unique
    if one_table and (coords.sizes["node"] > 1 or len(paths) == 1):
        return read_table(location, options)
    return folder_table(location, paths, options)


def archive_table(location: Location, kind: str, options: ReadOptions) -> Table:
    """Read the files of a "zip" or a "tar" archive. Nothing is unpacked under its own name."""

    def members(folder: str) -> Iterator[tuple[str, Location]]:
        wanted = set(_tables_among([name for name, _ in _members(location, kind)], location))
        for name, content in _members(location, kind):
            if name in wanted:
                with (copy := Path(folder, "member")).open("wb") as file:
                    shutil.copyfileobj(content, file)
                yield name, replace(Location.of(copy), given=name)

    try:
        with tempfile.TemporaryDirectory() as folder:
            return _joined(members(folder), str(location), options)
    except (tarfile.TarError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(
            f"Cannot read {location} ({error}). Fetch it again, or unpack it."
        ) from None


def _members(location: Location, kind: str) -> Iterator[tuple[str, IO[bytes]]]:
    if kind == "zip":
        with location.fs.open(location.path, "rb") as raw, zipfile.ZipFile(raw) as archive:
            for name in sorted(name for name in archive.namelist() if not name.endswith("/")):
                with archive.open(name) as content:
                    yield name, content
        return
    with decompressed(location) as raw, tarfile.open(fileobj=raw, mode="r|") as stream:
        for member in stream:
            if member.isfile() and (own := stream.extractfile(member)):
                yield member.name.removeprefix("./"), own


def _tables_among(names: list[str], location: Location) -> list[str]:
    """Keep the files of the commonest type, and name the others."""
    names = [name for name in names if not _HIDDEN.search(name)]
    suffixes = {
        name: PurePosixPath(_COMPRESSED.sub("", name)).suffix.lower().rstrip("0123456789")
        for name in names
        if not _ABOUT.match(PurePosixPath(name).name)
    }
    if not suffixes:
        raise InputError(f"{location} is no zarr store, and holds no table.")
    usual = Counter(suffixes.values()).most_common(1)[0][0]
    if others := [name for name in names if suffixes.get(name) != usual]:
        warn(f"Left out files of {location} that are not like the others: {listing(others)}.")
    return [name for name in suffixes if suffixes[name] == usual]


def _joined(members: Iterator[tuple[str, Location]], source: str, options: ReadOptions) -> Table:
    files, left, marks, said = list[_File](), list[str](), set[str](), WarningTally()
    with tempfile.TemporaryFile() as kept:
        for name, location in members:
            if (table := _read(name, location, options, said)) is None:
                left.append(name)
                continue
            array, only = table.to_array(), table
            files.append(_described(name, array, table))
            np.save(kept, np.column_stack([_times(array), array.values]))
            marks |= table.marks
        said.report("file")
        timed = any(file.kind != "none" for file in files)
        left += [file.name for file in files if timed and file.kind == "none"]
        if left:
            warn(f"Left out files of {source} that hold no series in time: {listing(left)}.")
        if not files:
            raise InputError(f"{source} holds no table of series.")
        if len(files) == 1:
            return only
        kept.seek(0)
        contents = ((file, np.load(kept, allow_pickle=False)) for file in files)
        used = [file for file in files if file.name not in left]
        table = _panel(used, (c for c in contents if c[0].name not in left), source, options)
    return replace(table, marks=frozenset(marks))


def _read(name: str, location: Location, options: ReadOptions, said: WarningTally) -> Table | None:
    """Read one file, and file its warnings with those of the others that say the same."""
    try:
        with said.collecting(name):
            table = read_table(location, options)
    except InputError as error:
        if _LISTS.search(PurePosixPath(name).name):
            return None
        raise InputError(f"{error} (In {name}. A glob can leave that file out.)") from None
    if "trial" in table.coords:
        raise InputError(f"{name} holds several runs. Pass such files as a list.")
    return table


def _times(array: xr.DataArray) -> np.ndarray:
    times = array["time"].values
    return as_seconds(times) if times.dtype.kind == "M" else times.astype(float)


def _described(name: str, array: xr.DataArray, table: Table) -> _File:
    time_from = table.time_from
    kind = "none" if "their order" in time_from else array["time"].attrs.get("time_zone", "number")
    times, columns = _times(array), array["node"].values.tolist()
    if columns == list(range(len(table.columns))):  # It has no header.
        columns = [f"column {place + 1}" for place in table.columns]
    return _File(name, columns, len(times), (times.min(), times.max()), kind, time_from)


def _panel(
    files: list[_File], contents: Iterator[tuple[_File, Any]], source: str, options: ReadOptions
) -> Table:
    if len(kinds := {file.kind: file.name for file in files}) > 1:
        several = "; ".join(f"{kind} in {name}" for kind, name in kinds.items())
        raise InputError(f"The files of {source} spell time differently ({several}). Use one way.")
    (kind,) = kinds
    spans = np.array(sorted(file.span for file in files))
    periods = bool((spans[1:, 0] > spans[:-1, 1]).all())
    columns = list(dict.fromkeys(column for file in files for column in file.columns))
    single = all(len(file.columns) == 1 for file in files)
    own_columns = not periods and (single or len(columns) == sum(len(f.columns) for f in files))
    if kind == "none":
        uneven = len({file.steps for file in files}) > 1
        warn(
            f"The files of {source} have no time, so their rows are lined up from the first"
            f"{', though they differ in length' * uneven}. If they are separate runs, pass a list."
        )
    values = [columns[0] if len(columns) == 1 else "value"] if own_columns else columns
    names = ["time", "file", *values]
    table = Scanned(source, names, ["text" if p == 1 else "number" for p in range(len(names))])
    table.typed, nodes = True, dict(zip(files, _node_names(files), strict=True))
    for file, content in contents:
        lines = np.arange(1, file.steps + 1)
        if own_columns:
            for slot, column in enumerate(file.columns, 1):
                labels = np.full(file.steps, nodes[file] if single else column, object)
                table.add(lines, content[:, [0, slot]], {1: labels})
        else:
            rows = np.full((file.steps, 1 + len(columns)), np.nan)
            rows[:, [0, *(1 + columns.index(column) for column in file.columns)]] = content
            table.add(lines, rows, {1: np.full(file.steps, nodes[file], object)})
    time = Time([0], lambda chunk: chunk[:, 0], kind in ("UTC", "local"), kind == "UTC")
    time_from = f"{files[0].time_from} of {counted(len(files), 'file')}"
    chosen = ReadOptions(variable=values if periods or own_columns or options.variables else None)
    if periods:
        return replace(wide_table(table, time, [], chosen, strict=False), time_from=time_from)
    return replace(long_table(table, time, Keys([], [1]), chosen), time_from=time_from)


def _node_names(files: list[_File]) -> list[str]:
    """Name files without their type; and by their folders, where their own names are alike."""
    paths = [PurePosixPath(_COMPRESSED.sub("", file.name)) for file in files]
    paths = [path if path.suffix[1:].isdecimal() else path.with_suffix("") for path in paths]
    for names in ([path.name for path in paths], [path.parent.name for path in paths]):
        if len(set(names)) == len(names):
            return names
    return list(map(str, paths))
