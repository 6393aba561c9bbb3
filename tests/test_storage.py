"""Results come back whole or not at all, and writing harms nothing."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp

SAMPLES = Path(__file__).parent / "samples"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def saved(model, tmp_path):
    cgp.save(model, tmp_path / "result.zarr")
    return tmp_path / "result.zarr"


@pytest.mark.parametrize(
    "options", [{}, {"method": "lasso_var"}, {"method": "lasso_var", "lambda1": 100.0}]
)
def test_round_trip(data, tmp_path, options):
    model = cgp.fit(data.assign_coords(height=("node", np.arange(12.0))), lags=2, **options)
    cgp.save(model, tmp_path / "r")
    xr.testing.assert_identical(cgp.load(tmp_path / "r"), model)
    pd.testing.assert_frame_equal(cgp.edges(xr.open_zarr(tmp_path / "r")), cgp.edges(model))
    json.loads((tmp_path / "r/.zmetadata").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "labels",
    [
        ["=SUM(A1)", "007", "NA", "Zürich", "", "a/b", *"ghijkl"],
        pd.CategoricalIndex(list("abcdefghijkl")),
        pd.MultiIndex.from_product([["x", "y"], range(6)]),
        pd.date_range("2000", periods=12, tz="Europe/Paris"),
        [*range(11), "last"],
    ],
)
def test_awkward_labels_are_stored(data, tmp_path, labels):
    model = cgp.fit(data.to_pandas().set_axis(labels, axis=1), lags=2)
    cgp.save(model, tmp_path / "r")
    assert cgp.load(tmp_path / "r")["node"].values.tolist() == model["node"].values.tolist()
    assert len(set(model["node"].values)) == 12


def test_every_lost_or_spoiled_file_is_noticed(saved, model):
    for path, content in contents(saved).items():
        for damage in (path.unlink, lambda path=path, cut=content[:-3]: path.write_bytes(cut)):
            damage()
            try:
                loaded = cgp.load(saved)
            except cgp.InputError:
                pass
            else:  # A file that says nothing the others do not.
                xr.testing.assert_identical(loaded, model)
            path.write_bytes(content)
    (saved / "source/0").unlink()
    with pytest.raises(cgp.InputError, match="damaged"):
        cgp.load(saved)


def test_a_newer_format_is_refused(saved):
    attrs = json.loads((saved / ".zattrs").read_text())
    (saved / ".zattrs").write_text(json.dumps(attrs | {"format_version": 99}))
    with pytest.raises(cgp.InputError, match="Upgrade"):
        cgp.load(saved)


def test_stored_pickles_are_refused(store):
    path = store / ".zmetadata"
    metadata = json.loads(path.read_text())
    metadata["metadata"]["node/.zarray"]["filters"] = [{"id": "pickle"}]
    path.write_text(json.dumps(metadata))
    with pytest.raises(cgp.InputError, match="pickle"):
        cgp.fit(store, lags=2)


def test_a_result_is_replaced_only_on_request(saved, data):
    other = cgp.fit(data, lags=1)
    with pytest.raises(cgp.InputError, match="overwrite"):
        cgp.save(other, saved)
    cgp.save(other, saved, overwrite=True)
    xr.testing.assert_identical(cgp.load(saved), other)
    assert [path.name for path in saved.parent.iterdir()] == [saved.name]


@pytest.mark.parametrize(
    "target", ["series.zarr", "series.zarr/x/in", "notes", "notes/a.txt", "result.zarr", "."]
)
def test_nothing_else_is_ever_replaced(model, saved, store, tmp_path, target):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/a.txt").write_text("mine")
    (saved / "figure.png").write_text("mine too")
    before = contents(tmp_path)
    with pytest.raises(cgp.InputError):
        cgp.save(model, tmp_path / target, overwrite=True)
    assert contents(tmp_path) == before


def test_a_failed_write_leaves_the_old_result(saved, model, data, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("fsspec.implementations.local.LocalFileSystem.pipe_file", full_disk)
    with pytest.raises(OSError, match="No space"):
        cgp.save(cgp.fit(data, lags=1), saved, overwrite=True)
    xr.testing.assert_identical(cgp.load(saved), model)


def test_a_model_with_nodes_selected_is_refused(model):
    with pytest.raises(cgp.InputError, match="whole model"):
        cgp.edges(model.isel(node=slice(1, None)))


def test_the_sample_of_format_1_opens_whole(tmp_path):
    shutil.unpack_archive(SAMPLES / "result-format-1.zip", tmp_path)
    model = cgp.load(tmp_path)
    assert model["status"].values.tolist() == ["used", "used", "used", "constant"]
    assert cgp.edges(model).loc[0, ["source", "target"]].tolist() == ["rain", "river"]
    ones = pd.DataFrame(np.ones((3, 4)), columns=model["node"].values)
    mean = model["trend"].values[:3, 0]
    expected = mean + sum(cgp.filters(model)).toarray()[:3, :3] @ (1 - mean)
    np.testing.assert_allclose(cgp.predict(model, ones).iloc[2, :3], expected)


def test_the_sample_of_a_jobs_output_opens_and_carries_on(tmp_path, store):
    shutil.unpack_archive(SAMPLES / "job-format-1.zip", root := tmp_path / "out")
    latest = cgp.load(root)
    assert latest.attrs["steps"] == 199
    assert cgp.edges(latest).loc[0, ["source", "target"]].tolist() == ["rain", "river"]
    summary = cgp.run({"input": {"url": store}, "model": {"lags": 2}, "output": {"url": root}})
    assert summary["changes"]["vanished"] == 1
    assert cgp.load(root).sizes["node"] == 12
    assert len([cgp.load(result) for result in (root / "results").iterdir()]) == 3
