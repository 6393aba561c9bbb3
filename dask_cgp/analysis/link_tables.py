"""A table from `network`, for the exports and pictures that take one in place of a model."""

from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError, listing
from dask_cgp.model import USED
from dask_cgp.numerics.arrays import Ints

ModelOrNetwork: TypeAlias = xr.Dataset | pd.DataFrame
COLUMNS = ["source", "target", "lag", "directed", "share", "repeats", "doubt"]


@dataclass(frozen=True)
class LinkTable:
    """It may have been filtered, or read back from a file. It knows only the nodes it links."""

    table: pd.DataFrame
    nodes: xr.Dataset  # laid out as a model's are
    source: Ints  # positions among those
    target: Ints

    @classmethod
    def of(cls, table: pd.DataFrame, fdr: float | None, firm: bool = False) -> Self:
        if lacking := [name for name in COLUMNS if name not in table]:
            raise InputError(
                f"Expected a model, or a table from network; this one lacks {listing(lacking)}."
            )
        if fdr is not None:
            raise InputError("A network has been cut already. Give fdr to network, and not here.")
        table = table.fillna({"doubt": ""})
        table = table[table["doubt"] == ""] if firm else table
        ends, labels = pd.factorize(pd.concat([table["source"], table["target"]]))
        first = np.unique(ends, return_index=True)[1]
        keys = [str(name).removeprefix("source_") for name in table]
        coords = {
            key: ("node", np.append(table[f"source_{key}"], table[f"target_{key}"])[first])
            for key in keys
            if f"source_{key}" in table and f"target_{key}" in table
        }
        status = {"status": ("node", np.full(len(labels), USED))}
        nodes = xr.Dataset(status, {"node": labels.to_numpy()} | coords, {"node_keys": ["node"]})
        return cls(table, nodes, *ends.reshape(2, -1))
