"""Write a table as CSV in which text stays text."""

import csv
from typing import TextIO

import pandas as pd
import xarray as xr

# A leading sign on a plain number is harmless.
_FORMULA = r"^(?![+-]\d+(?:\.\d+)?$)(?=\s*[=+\-@]|[\t\r])"


def long_table(values: xr.Dataset) -> pd.DataFrame:
    """Return a row for each combination of a Dataset's dimensions."""
    dims = next(iter(values.values())).dims
    return values.reset_coords(drop=True).to_dataframe(dims).reset_index()


def write_csv(table: pd.DataFrame, file: TextIO, guard_formulas: bool = True) -> None:
    """Quote all text, and put an apostrophe before any that a spreadsheet would run."""
    if guard_formulas:
        texts = [name for name in table if pd.api.types.is_string_dtype(table[name])]
        table = table.assign(
            **{name: table[name].str.replace(_FORMULA, "'", regex=True) for name in texts}
        )
    table = table.astype({name: str for name in table if table[name].dtype.kind == "M"})
    csv.writer(file, lineterminator="\n").writerow(table.columns)
    table.to_csv(file, header=False, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
