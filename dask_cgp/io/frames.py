"""Tables that a library reads for us, as pandas' DataFrames, a piece at a time."""

import struct
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import narwhals as nw
import pandas as pd

from dask_cgp.engine.execution import computed
from dask_cgp.errors import InputError, extra
from dask_cgp.io.locations import Location
from dask_cgp.io.tables.spool import CHUNK_CELLS
from dask_cgp.io.tables.text import check_width

FRAME_FORMATS = "parquet", "feather", "stata"


def is_frame(data: object) -> bool:
    """Say whether this is a table: pandas', polars', Dask's, or any that Arrow can read."""
    if isinstance(data, pd.DataFrame) or _is_dask_frame(data):
        return True
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.Series):
        return False
    return isinstance(wrapped, nw.DataFrame | nw.LazyFrame) or hasattr(data, "__arrow_c_stream__")


def foreign_frames(data: Any) -> Iterator[pd.DataFrame]:
    """Yield a table of another library than pandas, in pieces."""
    if _is_dask_frame(data):
        yield from _numbered_on(map(computed, data.partitions))
        return
    wrapped = nw.from_native(data, pass_through=True)
    frame = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    if nw.dependencies.is_polars_dataframe(native := nw.to_native(frame, pass_through=True)):
        # Column by column, as its own way to pandas needs pyarrow.
        yield pd.DataFrame({name: _polars_column(frame[name]) for name in frame.columns})
    else:
        yield extra("pyarrow", "tables").table(native).to_pandas()


def _is_dask_frame(data: object) -> bool:
    module = sys.modules.get("dask.dataframe")  # Importing it would need pyarrow.
    return module is not None and isinstance(data, module.DataFrame)


def _polars_column(column: Any) -> pd.Series:
    own = pd.Series(column.to_numpy())
    return own.dt.tz_localize("UTC") if getattr(column.dtype, "time_zone", None) else own


def stored_frames(location: Location, kind: str) -> Iterator[pd.DataFrame]:
    """Yield a file of one of the `FRAME_FORMATS` in pieces."""
    return _stata_frames(location) if kind == "stata" else _arrow_frames(location, kind)


def _stata_frames(location: Location) -> Iterator[pd.DataFrame]:
    """Labelled values stay numbers, as ratings are series and codes name nodes well enough."""
    try:
        with (
            location.fs.open(location.path, "rb") as file,
            pd.read_stata(file, convert_categoricals=False, iterator=True) as reader,
        ):
            yield reader.read()
    except (ValueError, KeyError, IndexError, OverflowError, StopIteration, struct.error) as error:
        raise InputError(f"Cannot read {location} as Stata's ({error}). Fetch it again.") from None


def _arrow_frames(location: Location, kind: str) -> Iterator[pd.DataFrame]:
    """Yield the batches of a "parquet" or a "feather" file, or of a folder of them."""
    datasets = extra("pyarrow.dataset", "tables")
    try:
        stored = datasets.dataset(
            location.path, format=kind, filesystem=location.fs, partitioning="hive"
        )
        check_width(len(stored.schema), location)
        rows = CHUNK_CELLS // len(stored.schema) + 1
        batches = stored.to_batches(
            batch_size=rows, batch_readahead=0, fragment_readahead=0, use_threads=False
        )
        # A range of row labels is stored as three numbers, which a batch alone cannot use.
        indexes = (stored.schema.pandas_metadata or {}).get("index_columns", [])
        ranges = [own for own in indexes if isinstance(own, dict) and len(stored.files) == 1]
        yield from _numbered_on((batch.to_pandas() for batch in batches), *ranges)
    except ValueError as error:
        raise InputError(f"Cannot read {location} as {kind.title()}: {error}") from None


def _numbered_on(
    frames: Iterable[pd.DataFrame], stored: dict[str, Any] | None = None
) -> Iterator[pd.DataFrame]:
    """Let row numbers run on, where each piece of a table starts its own."""
    start, step, name = (
        (stored["start"], stored["step"], stored["name"]) if stored else (0, 1, None)
    )
    for frame in frames:
        stop = start + step * len(frame)
        if frame.index.identical(pd.RangeIndex(len(frame))):
            frame = frame.set_axis(pd.RangeIndex(start, stop, step, name=name))
        start = stop
        if len(frame):
            yield frame
