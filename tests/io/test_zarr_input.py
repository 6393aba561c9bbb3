"""Stores as other programs and public archives leave them."""

import asyncio
import json

import numpy as np
import pytest
import zarr

import dask_cgp as cgp
from tests.job_files import job
from tests.option_sets import FIXED, LASSO
from tests.panels import understood
from tests.reference import assert_same_model


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_a_fill_value_of_zero_is_a_mask_in_packed_data(data, tmp_path, rng):
    holey = data.where(rng.random(data.shape) > 0.02)
    packing = {"dtype": "uint16", "_FillValue": 0, "scale_factor": 0.01, "add_offset": -100}
    for version in (2, 3):
        holey.to_zarr(tmp_path / str(version), zarr_format=version, encoding={"x": packing})
        values = np.asarray(understood(tmp_path / str(version))[0].series.values)
        np.testing.assert_allclose(values, holey, atol=0.006)


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_an_open_fill_value_of_zero_is_asked_about(data, tmp_path):
    data.round().astype("int32").to_zarr(
        tmp_path / "x", zarr_format=2, encoding={"x": {"_FillValue": 0}}
    )
    assert "na_values=0" in understood(tmp_path / "x")[1]
    assert not understood(tmp_path / "x", na_values=0)[1]
    assert not understood(tmp_path / "x", absent_chunks="fill_value")[1]


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.usefixtures("recwarn")
def test_steps_that_zarr_itself_appended_are_read(data, tmp_path, version):
    data = data.assign_coords(time=np.arange(400))
    data[:300].chunk(time=50).to_zarr(tmp_path / "x", zarr_format=version)
    cgp.run(job(tmp_path))
    group = zarr.open_group(tmp_path / "x", use_consolidated=False)
    group["x"].append(data.values[300:])
    assert "newer steps may be left out" in understood(tmp_path / "x")[1]
    group["time"].append(np.arange(300, 400))
    summary = cgp.run(job(tmp_path))
    assert summary["steps"] == 398
    assert any("out of date" in note for note in summary["notes"])
    assert_same_model(cgp.load(tmp_path / "out"), cgp.fit(data, **LASSO))


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_groups(data, expected, tmp_path):
    data.to_zarr(tmp_path / "x", group="raw/daily")
    assert_same_model(cgp.fit(tmp_path / "x", **FIXED), expected)
    data[::-1].to_zarr(tmp_path / "x", group="other", mode="a")
    with pytest.raises(cgp.InputError, match="other, raw/daily"):
        cgp.fit(tmp_path / "x", **FIXED)
    assert_same_model(cgp.fit(tmp_path / "x", group="raw/daily", **FIXED), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_stores_written_without_xarray(data, expected, tmp_path, zarr_format):
    zarr.create_array(tmp_path / "bare", data=data.values, chunks=(64, 5), zarr_format=zarr_format)
    assert_same_model(cgp.fit(tmp_path / "bare", **FIXED), expected)
    group = zarr.open_group(tmp_path / "group", zarr_format=zarr_format)
    group.create_array("values", data=data.values)
    group.create_array("names", data=data["node"].values.astype("U1"))
    assert cgp.fit(tmp_path / "group", **FIXED)["node"].values.tolist() == list("abcdefghijkl")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("consolidated", [True, False])
def test_zarr(data, model, tmp_path, zarr_format, consolidated):
    data.chunk(time=7, node=5).to_zarr(
        tmp_path / "x", zarr_format=zarr_format, consolidated=consolidated
    )
    found = cgp.fit(tmp_path / "x", lags=2)
    assert_same_model(found, model)
    assert found["node"].values.tolist() == list("abcdefghijkl")


def test_true_zeros_survive_a_fill_value_of_zero(data, tmp_path):
    counts = data.round().clip(0).astype("int32")
    counts.to_zarr(tmp_path / "x", zarr_format=2, encoding={"x": {"_FillValue": 0}})
    with pytest.warns(cgp.FitWarning, match="Zeros are read as data"):
        assert_same_model(cgp.fit(tmp_path / "x", lags=2), cgp.fit(counts, lags=2))


def test_stored_pickles_are_refused(store):
    path = store / ".zmetadata"
    metadata = json.loads(path.read_text())
    metadata["metadata"]["node/.zarray"]["filters"] = [{"id": "pickle"}]
    path.write_text(json.dumps(metadata))
    with pytest.raises(cgp.InputError, match="pickle"):
        cgp.fit(store, lags=2)


def test_the_order_in_which_arrays_arrive_is_no_change(data, tmp_path, monkeypatch):
    data.to_zarr(tmp_path / "x", consolidated=False)
    get, statuses = zarr.storage.LocalStore.get, []
    for late in ("time/", "node/"):

        async def delayed(self, key, *arguments, late=late, **options):
            await asyncio.sleep(0.03 * (key == f"{late}zarr.json"))
            return await get(self, key, *arguments, **options)

        monkeypatch.setattr(zarr.storage.LocalStore, "get", delayed)
        statuses.append(cgp.run(job(tmp_path))["status"])
    assert statuses == ["published", "unchanged"]
