from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.option_sets import FIXED
from tests.panels import understood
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


@pytest.fixture
def monthly(rng):
    months = pd.date_range("2001", periods=48, freq="MS")
    return xr.Dataset({"heat": (("time", "x"), rng.random((48, 3)))}, {"time": months})


def values_in(path, **options):
    panel, said = understood(path, **options)
    return np.asarray(panel.series.values), said


@pytest.mark.parametrize("spans", [[(0, 25), (24, 48)], [(20, 48), (0, 30), (5, 9), (0, 30)]])
def test_a_time_in_two_files_is_used_once_if_they_agree(monthly, tmp_path, spans):
    for number, span in enumerate(spans):
        monthly.isel(time=slice(*span)).to_netcdf(tmp_path / f"part{number}.nc")
    values, said = values_in(tmp_path)
    np.testing.assert_array_equal(values, monthly["heat"])
    assert "came in two files that agree" in said


def test_files_that_disagree_are_named(monthly, tmp_path):
    monthly.isel(time=slice(25)).to_netcdf(tmp_path / "early.nc")
    (1 + monthly.isel(time=slice(24, None))).to_netcdf(tmp_path / "late.nc")
    with pytest.raises(cgp.InputError, match=r"early.nc and .*late.nc both have 2003-01-01.*glob"):
        understood(tmp_path)
    assert len(values_in(tmp_path / "e*.nc")[0]) == 25


def test_another_variables_file_may_have_other_times(monthly, tmp_path):
    monthly.to_netcdf(tmp_path / "heat.nc")
    rain = monthly.rename(heat="rain")
    rain.assign_coords(time=rain["time"] + np.timedelta64(6, "h")).to_netcdf(tmp_path / "rain.nc")
    with pytest.raises(cgp.InputError, match=r"heat, rain.*variable="):
        understood(tmp_path)
    with pytest.raises(cgp.InputError, match=r"Cannot join.*variable="):
        understood(tmp_path, variable=["heat", "rain"])
    np.testing.assert_array_equal(values_in(tmp_path, variable="heat")[0], monthly["heat"])


def test_files_may_hold_other_variables_and_tiles_of_one_time(monthly, tmp_path):
    both = monthly.assign(rain=2 * monthly["heat"]).assign_coords(x=[1, 2, 3])
    for name, (tile, cells) in product(both, enumerate([[0], [1, 2]])):
        both[[name]].isel(x=cells).to_netcdf(tmp_path / f"{name}{tile}.nc")
    values, _ = values_in(tmp_path, variable=["heat", "rain"])
    np.testing.assert_array_equal(values, np.hstack([both["heat"], both["rain"]]))


def test_dates_beyond_numpys_are_told_of_once(monthly, tmp_path):
    for part in range(4):
        days = ("time", 72.0 * part + 6 * np.arange(12), {"units": "days since 2262-01-01"})
        own = monthly.isel(time=slice(12 * part, 12 * part + 12))
        own.assign_coords(time=days).to_netcdf(tmp_path / f"{part}.nc")
    values, said = values_in(tmp_path)
    np.testing.assert_array_equal(values, monthly["heat"])
    assert said.count("Unable to decode time") == 1


@pytest.mark.parametrize(
    ("engine", "name", "content"),
    [("cfgrib", "download", b"GRIB\0\0\0\2" + bytes(50)), ("other", "x.odd", b"\7" + bytes(50))],
)
def test_an_installed_engine_reads_its_files(monthly, tmp_path, monkeypatch, engine, name, content):
    asked = []

    class Engine(xr.backends.BackendEntrypoint):
        open_dataset_parameters = ()

        def guess_can_open(self, path):
            return str(path).endswith(".odd")

        def open_dataset(self, path, drop_variables=None, **options):
            asked.append(options)
            return monthly.copy()

    (tmp_path / name).write_bytes(content)
    engines = {n: own for n, own in xr.backends.list_engines().items() if n != "cfgrib"}
    for module in (xr.backends, xr.backends.plugins):
        monkeypatch.setattr(module, "list_engines", lambda: engines)
    with pytest.raises(cgp.InputError, match="pip install cfgrib" if name == "download" else "NUL"):
        understood(tmp_path / name)
    engines[engine] = Engine()
    np.testing.assert_array_equal(values_in(tmp_path / name)[0], monthly["heat"])
    assert asked[0].get("indexpath") == ("" if engine == "cfgrib" else None)
