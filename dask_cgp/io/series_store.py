"""Write time series to a zarr store, chunked the way `fit` reads them."""

from collections.abc import Hashable

import xarray as xr

from dask_cgp.engine.execution import gather
from dask_cgp.engine.series import BLOCK_VALUES
from dask_cgp.io.output import Output


def write_series(array: xr.DataArray, time: Hashable, output: Output) -> None:
    per_step = array.size // array.sizes[time]
    chunks = dict.fromkeys(array.dims, -1) | {time: max(BLOCK_VALUES // per_step, 1)}
    name = "x" if array.name is None else array.name
    dataset = array.drop_encoding().chunk(chunks).to_dataset(name=name)
    dataset = dataset.assign_coords(
        {name: coord.compute() for name, coord in dataset.coords.items()}
    )
    dataset.attrs["dask_cgp"] = "series"
    with output.writing() as place:
        writes = dataset.to_zarr(
            place.store, zarr_format=2, consolidated=True, write_empty_chunks=True, compute=False
        )
        gather("Writing the series", [writes])
