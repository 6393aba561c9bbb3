"""Writing harms nothing."""

import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.io.locations import Location
from tests.io.folders import contents
from tests.option_sets import SIMPLIFIED
from tests.reference import assert_same_model


def test_a_result_is_replaced_only_on_request(saved, data):
    other = cgp.fit(data, lags=1)
    with pytest.raises(cgp.InputError, match="overwrite"):
        cgp.save(other, saved)
    cgp.save(other, saved, overwrite=True)
    xr.testing.assert_identical(cgp.load(saved), other)
    assert [path.name for path in saved.parent.iterdir()] == [saved.name]


@pytest.mark.slow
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


@pytest.mark.slow
def test_overwriting_leaves_a_whole_result_at_every_moment(s3, data, model, monkeypatch):
    new = cgp.fit(data, **SIMPLIFIED)
    cgp.save(model, "s3://graphs/r")
    seen = []

    def then_load(step):
        def watched(*arguments, **keywords):
            step(*arguments, **keywords)
            seen.append(cgp.load("s3://graphs/r").attrs["method"])

        return watched

    for name in ("write", "remove"):
        monkeypatch.setattr(Location, name, then_load(getattr(Location, name)))
    cgp.save(new, "s3://graphs/r", overwrite=True)
    assert seen == ["refined"] + ["simplified"] * 4
    opened = xr.open_zarr("s3://graphs/r", storage_options=s3.options)
    assert_same_model(opened.load(), new)
    assert not s3.fs.glob("graphs/r/.incoming*") + s3.fs.glob("graphs/r/z/*")
