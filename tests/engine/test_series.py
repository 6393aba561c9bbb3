import pytest
import xarray as xr

from dask_cgp.engine.series import is_in_memory

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


def test_what_is_in_memory_is_told_from_what_is_not(data, store, tmp_path):
    data.to_netcdf(tmp_path / "x.nc")
    for lazy in (xr.open_zarr(store, chunks=None)["x"], xr.open_dataarray(tmp_path / "x.nc")):
        assert not is_in_memory(lazy.drop_encoding()[5:].T.variable)
        assert is_in_memory(lazy.load()[5:].T.variable)
