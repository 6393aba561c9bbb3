"""Read a list of edges from a table."""

import pandas as pd

from dask_cgp.errors import InputError
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.records import read_records
from dask_cgp.options import ReadOptions


def read_edges(url: PathOrUrl, options: ReadOptions) -> pd.DataFrame:
    table = read_records(url, options, lambda name, _: name.lower() == "weight").rename(
        columns=str.lower
    )
    if not {"source", "target"} <= set(table):
        raise InputError(
            f"{Location.of(url)} must have a header with the columns source and target."
        )
    return table
