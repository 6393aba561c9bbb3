"""Read NOAA's daily station files of the U.S. Climate Reference Network."""

import io
import re
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from urllib.request import urlopen

import pandas as pd
import xarray as xr

from dask_cgp import InputError

URL = "https://www.ncei.noaa.gov/pub/data/uscrn/products/daily01/2011/"
FILE_NAME = re.compile(r"CRND0103-\d{4}-(?P<station>[\w.\-]+?)\.txt")
COLUMNS = {1: "time", 3: "lon", 4: "lat", 8: "temperature"}
MISSING, MOST_DAYS_MISSING = -9999.0, 2


def read_stations(source: str) -> xr.DataArray:
    """Return the daily mean temperatures of the nearly complete stations in the 48 states."""
    tables = {name: _parse(name, content) for name, content in sorted(_files(source))}
    if not tables:
        raise InputError(
            f"{source} holds no station file such as CRND0103-2011-AL_Selma_13_WNW.txt."
        )
    frame = pd.DataFrame({name: table["temperature"] for name, table in tables.items()}).asfreq("D")
    sites = pd.DataFrame({name: table[["lat", "lon"]].median() for name, table in tables.items()}).T
    contiguous = sites["lat"].between(24, 50) & sites["lon"].between(-125, -66)
    kept = sites[
        contiguous & ~sites.index.str.startswith("ON_") & (frame.isna().sum() <= MOST_DAYS_MISSING)
    ]
    coords = {"time": frame.index, "station": kept.index.to_numpy(str)}
    places = {name: ("station", kept[name].to_numpy()) for name in ("lat", "lon")}
    return xr.DataArray(
        frame[kept.index].to_numpy(), coords | places, tuple(coords), name="temperature"
    )


def _parse(station: str, content: bytes) -> pd.DataFrame:
    try:
        table = pd.read_csv(
            io.BytesIO(content), sep=r"\s+", header=None, usecols=list(COLUMNS), na_values=[MISSING]
        )
        table = table.rename(columns=COLUMNS)
        return table.set_index(
            pd.to_datetime(table.pop("time").astype(str), format="%Y%m%d")
        ).astype(float)
    except ValueError as error:
        raise InputError(
            f"The file of station {station} is not in NOAA's format: {error}"
        ) from None


def _files(source: str) -> Iterator[tuple[str, bytes]]:
    for name, content in _candidates(source):
        if match := FILE_NAME.fullmatch(Path(name).name):
            yield match["station"], content


def _candidates(source: str) -> Iterator[tuple[str, bytes]]:
    """Archives are read in memory, so their paths never touch the disk."""
    if source.startswith(("http://", "https://")):
        names = {
            match[0] for match in FILE_NAME.finditer(_download(source).decode(errors="replace"))
        }
        yield from ((name, _download(f"{source.rstrip('/')}/{name}")) for name in sorted(names))
    elif Path(source).is_dir():
        yield from ((path.name, path.read_bytes()) for path in Path(source).rglob("*.txt"))
    elif zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as bundle:
            yield from ((name, bundle.read(name)) for name in bundle.namelist())
    elif Path(source).is_file() and tarfile.is_tarfile(source):
        with tarfile.open(source) as archive:
            files = (
                (member.name, archive.extractfile(member)) for member in archive if member.isfile()
            )
            yield from ((name, file.read()) for name, file in files if file)
    else:
        raise InputError(f"{source} is not a folder, an archive or a URL.")


def _download(url: str) -> bytes:
    with urlopen(url, timeout=60) as reply:
        return reply.read()
