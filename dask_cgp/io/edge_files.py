"""Read a list of edges from a CSV file."""

import io

import pandas as pd

from dask_cgp.errors import InputError
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.tables import read_text


def read_edges(url: PathOrUrl) -> pd.DataFrame:
    """Return the table as text, with None for an empty cell."""
    location = Location.of(url)
    if not location.fs.isfile(location.path):
        raise InputError(f"There is no file at {location}.")
    text = io.StringIO(read_text(location) or "\n,")
    table = pd.read_csv(text, dtype=str, keep_default_na=False, skipinitialspace=True)
    table = table.rename(columns=lambda name: name.strip().lower())
    if not {"source", "target"} <= set(table):
        raise InputError(f"{location} must have a header with the columns source and target.")
    return table.map(lambda cell: cell.strip() or None)
