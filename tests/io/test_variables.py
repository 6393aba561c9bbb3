import pytest
import xarray as xr

import dask_cgp as cgp
from tests.option_sets import FIXED
from tests.panels import PANEL, understood
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


def test_several_variables_make_one_graph(data, expected, tmp_path):
    halves = xr.Dataset({"u": data[:, :6], "v": data[:, 6:].assign_coords(node=list("abcdef"))})
    halves.to_zarr(tmp_path / "x", zarr_format=2)
    model = cgp.fit(tmp_path / "x", variable=["u", "v"], **FIXED)
    assert_same_model(model, expected)
    assert set(cgp.edges(model)["source_variable"]) == {"u", "v"}
    assert cgp.predict(model, halves).sizes == {"variable": 2, "time": 400, "node": 6}
    assert_same_model(cgp.fit(data.to_dataset("node"), **FIXED), expected)


@pytest.mark.parametrize("form", ["memory", "netcdf", "zarr"])
def test_a_second_variable_along_time_is_named_and_a_mask_is_not(form, tmp_path):
    field = xr.DataArray(PANEL, dims=("date", "node"))
    both = xr.Dataset({"sst": field, "soi": field.mean("node"), "land": field.mean("date")})
    if form != "memory":
        (both.to_zarr if form == "zarr" else both.to_netcdf)(tmp_path / "x")
        both = tmp_path / "x"
    assert "Read 'sst', and left out 'soi'. Name" in understood(both)[1]
    assert not understood(both, variable="sst")[1]
