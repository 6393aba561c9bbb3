import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.option_sets import FIXED
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


@pytest.fixture
def grid(data):
    days = xr.date_range("2000", periods=400, calendar="360_day", use_cftime=True)
    coords = {"time": days, "level": [850], "lat": [10.0, 20.0, 30.0], "lon": [1, 2, 3, 4]}
    field = xr.DataArray(data.values.reshape(400, 1, 3, 4), coords)
    return xr.Dataset({"t": field, "time_bnds": (("time", "two"), np.zeros((400, 2))), "crs": 0})


def test_netcdf_files_packed_split_and_in_any_order(grid, expected, tmp_path):
    packing = {"t": {"dtype": "int32", "scale_factor": 1e-7, "add_offset": 5.0, "_FillValue": -1}}
    turned = grid.transpose("lat", "time", "level", "lon", ...)
    turned.to_netcdf(tmp_path / "whole.nc", encoding=packing)
    for name, part in {"b": slice(0, 150), "a": slice(150, None)}.items():
        grid.isel(time=part).to_netcdf(tmp_path / f"part-{name}.nc")
    for path in ("whole.nc", "part-*.nc"):
        model = cgp.fit(tmp_path / path, **FIXED)
        assert_same_model(model, expected, atol=1e-5)
    assert list(cgp.edges(model))[-4:] == ["source_lat", "source_lon", "target_lat", "target_lon"]
    predicted = cgp.predict(model, tmp_path / "whole.nc")
    assert predicted.dims == turned["t"].dims
    np.testing.assert_allclose(
        predicted.transpose(*grid["t"].dims), cgp.predict(model, grid), atol=1e-5
    )
