import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dask_cgp as cgp
from tests.job_files import job
from tests.option_sets import LASSO
from tests.panels import understood
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


@pytest.fixture
def field(rng):
    coords = {
        "time": pd.date_range("2020", periods=200),
        "lat": np.float32([52.1, 51.1, 50.1, 49.1]),
        "lon": [0.0, 90.0, 180.0, 270.0, 350.0],
    }
    return xr.DataArray(rng.standard_normal((200, 4, 5)), coords, name="t")


@pytest.mark.parametrize(
    ("select", "places"),
    [
        ({"lat": slice(50.1, 51.1)}, {"lat": [1, 2]}),
        ({"lat": "52..50", "time": "2020-02..2020-04"}, {"lat": [1, 2], "time": slice(31, 121)}),
        ({"lon": "-10:90", "time": "2020-03"}, {"lon": [0, 1, 4], "time": slice(60, 91)}),
        ({"lon": [0, 90, 270], "lat": 52.1}, {"lon": [0, 1, 3], "lat": [0]}),
        ({"time": slice(np.datetime64("2020-01-11"), None, 2)}, {"time": slice(10, None, 2)}),
    ],
)
def test_a_region_and_a_period(field, tmp_path, select, places):
    field.chunk(time=30, lat=2).to_zarr(tmp_path / "x", zarr_format=2)
    expected = field.isel(places)
    for data in (field, tmp_path / "x"):
        values = understood(data, select=select)[0].series.values
        np.testing.assert_array_equal(values, expected.values.reshape(len(expected), -1))


@pytest.mark.parametrize(
    "select", [{"lat": "60..70"}, {"level": 5}, {"time": "x"}, {"lon": [0, 5, 9]}]
)
def test_a_selection_of_nothing_is_refused(field, select):
    with pytest.raises(cgp.InputError, match="select"):
        cgp.fit(field, select=select)


def test_select_in_commands_and_jobs(field, cli, tmp_path):
    field[:180].chunk(time=30, lat=2).to_zarr(tmp_path / "x", zarr_format=2)
    flags = "--select", "lat=50..52,lon=0,90,270", "--select", "time=2020-01..2020-03"
    assert "6 nodes, 91 steps" in cli("plan", tmp_path / "x", *flags).stdout
    spec = job(tmp_path, window={"last": 100})
    spec["input"]["select"] = {"lat": "51..53"}
    cgp.run(spec)
    # Neither another region nor steps before the window are news.
    zarr.open_group(tmp_path / "x")["t"][:, 2:] = 0.0
    zarr.open_group(tmp_path / "x")["t"][:30] = 0.0
    assert cgp.run(spec)["status"] == "unchanged"
    field[180:].to_zarr(tmp_path / "x", append_dim="time")
    assert cgp.run(spec)["update"] == "incremental"
    assert_same_model(cgp.load(tmp_path / "out"), cgp.fit(field[100:, :2], **LASSO))


@pytest.mark.slow
def test_only_what_is_read_is_asked_after(s3, field, tmp_path):
    both = xr.Dataset({"t": field, "other": field}).chunk(time=20, lat=1)
    both.to_zarr("s3://graphs/x", zarr_format=2, storage_options=s3.options)
    reading = {"variable": "t", "select": {"lat": 52.1, "time": "2020-01..2020-02"}}
    s3.requests.clear(), s3.listings.clear()
    cgp.plan("s3://graphs/x", variable="t")
    assert not [path for _, path in s3.requests if path.startswith("/graphs/x/t/0")]
    cgp.fit("s3://graphs/x", checkpoint=tmp_path / "c", **reading, **LASSO)
    cgp.run(job(tmp_path) | {"input": {"url": "s3://graphs/x", **reading}})
    chunks = {path for _, path in s3.requests if path[-1].isdigit() and "/t/" in path}
    assert chunks == {f"/graphs/x/t/{n}.0.0" for n in range(3)}
    assert all("max-keys=1&" in query + "&" for query in s3.listings)
