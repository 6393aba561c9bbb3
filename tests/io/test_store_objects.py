import json
import shutil
from contextlib import nullcontext

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

import dask_cgp as cgp
from tests.option_sets import LASSO
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


def in_memory(path):
    buffer = zarr.core.buffer.default_buffer_prototype().buffer
    return MemoryStore({k: buffer.from_bytes(v) for k, v in fsspec.get_mapper(path).items()})


WAYS_IN = {
    "local": LocalStore,
    "memory": in_memory,
    "wrapped": lambda path: WrapperStore(LocalStore(path)),
    "zip": lambda path: ZipStore(shutil.make_archive(path, "zip", path)),
    "fsspec": lambda path: FsspecStore.from_url(f"file://{path}"),
    "mapper": fsspec.get_mapper,
    "dict": lambda path: dict(fsspec.get_mapper(path)),
    "group": zarr.open_group,
    "array": lambda path: zarr.open_group(in_memory(path))["x"],
}
PICKLED = {"dtype": "|O", "fill_value": "", "filters": [{"id": "vlen-utf8"}, {"id": "pickle"}]}


@pytest.mark.parametrize("way_in", WAYS_IN.values(), ids=WAYS_IN)
def test_objects_are_read_as_their_path_is(store, lasso, way_in):
    model = cgp.fit(way_in(str(store)), **LASSO)
    assert_same_model(model, lasso)
    assert model["node"].equals(lasso["node"])
    (store / "x/2.0").unlink()
    with pytest.warns(cgp.FitWarning, match="1 chunk of 7|Skipped 64"):
        assert cgp.fit(way_in(str(store)), **LASSO).attrs["steps"] == 398 - 66


@pytest.mark.parametrize("way_in", [*WAYS_IN.values(), lambda path: zarr.open_array(f"{path}/x")])
def test_pickles_are_refused(tmp_path, way_in):
    group = zarr.open_group(tmp_path / "p", mode="w", zarr_format=2)
    group.create_array("x", shape=(9, 2), dtype="f8")
    file = tmp_path / "p/x/.zarray"
    file.write_text(json.dumps(json.loads(file.read_text()) | PICKLED))
    with pytest.raises(cgp.InputError, match="stored as pickles"):
        cgp.fit(way_in(str(tmp_path / "p")))


@pytest.mark.parametrize("way_in", [LocalStore, in_memory])
def test_a_group_or_an_array_deep_in_a_store(data, lasso, tmp_path, way_in):
    (-data).to_zarr(tmp_path / "s", group="other")
    xr.Dataset({"x": data, "y": data**2}).to_zarr(tmp_path / "s", group="a/b")
    root = zarr.open_group(way_in(str(tmp_path / "s")))
    assert_same_model(cgp.fit(root["a/b"], variable="x", **LASSO), lasso)
    assert_same_model(cgp.fit(root["a"], group="b", variable="x", **LASSO), lasso)
    assert cgp.fit([root["a/b/x"], root["other/x"]], **LASSO).attrs["runs"] == 2
    with pytest.raises(cgp.InputError, match="Omit variable"):
        cgp.fit(root["a/b/x"], variable="y")


def test_a_bare_array_goes_by_its_axes(data):
    expected = cgp.fit(data.values, **LASSO)
    assert_same_model(cgp.fit(zarr.array(data.values), **LASSO), expected)
    assert_same_model(cgp.fit(zarr.array(data.values.T), time_in="columns", **LASSO), expected)
    runs = zarr.array(data.values.reshape(2, 200, 12))
    assert cgp.fit(runs, trial=0, **LASSO).attrs["runs"] == 2


def test_a_checkpoint_knows_a_store_by_its_values(data, tmp_path):
    for number, values in enumerate([data, data.copy(data=np.tanh(data.values))]):
        values.to_zarr(memory := MemoryStore())
        with pytest.warns(match="from other data") if number else nullcontext():
            model = cgp.fit(memory, checkpoint=tmp_path / "c", **LASSO)
        assert_same_model(model, cgp.fit(values, **LASSO))


@pytest.mark.slow
def test_mappers_of_remote_stores(web, s3, store, lasso):
    s3.fs.put(str(store), "graphs/x", recursive=True)
    for url, options in (("s3://graphs/x", s3.options), (f"{web.url}/series.zarr", {})):
        left = web.fail("/x/2.0", 503)
        assert_same_model(cgp.fit(FsspecStore.from_url(url, options), **LASSO), lasso)
    assert not left
    with pytest.raises(cgp.InputError, match="overlaps"):
        cgp.convert(s3.fs.get_mapper("graphs/x"), "s3://graphs/x", overwrite=True)


@pytest.mark.parametrize("kind", ["local", "memory", "wrapped", "fsspec", "mapper"])
def test_save_and_load(lasso, store, tmp_path, kind):
    (tmp_path / "r").mkdir()
    place = WAYS_IN[kind](str(tmp_path / "r"))
    cgp.save(lasso.assign(more=("z", [1.0])), place)
    with pytest.raises(cgp.InputError, match="overwrite=True"):
        cgp.save(lasso, place)
    cgp.save(lasso, place, overwrite=True)
    xr.testing.assert_identical(cgp.load(place), lasso)
    with pytest.raises(cgp.InputError, match="never replaced"):
        cgp.save(lasso, WAYS_IN[kind](str(store)), overwrite=True)


def test_load_checks_a_store_object(lasso):
    cgp.save(lasso, memory := MemoryStore(files := {}))
    files["notes.txt"] = files.pop("weight/0")
    with pytest.raises(cgp.InputError, match="checksum"):
        cgp.load(memory)
    with pytest.raises(cgp.InputError, match="did not write"):
        cgp.save(lasso, memory, overwrite=True)


def test_load_refuses_pickles_in_a_store_object(saved):
    about = json.loads((saved / ".zmetadata").read_text())
    about["metadata"]["node/.zarray"] |= PICKLED
    (saved / ".zmetadata").write_text(json.dumps(about))
    with pytest.raises(cgp.InputError, match="stored as pickles"):
        cgp.load(in_memory(str(saved)))


def test_a_zip_store_is_written_once(lasso, tmp_path):
    zipped = ZipStore(tmp_path / "r.zip", mode="w")
    cgp.save(lasso, zipped)
    with pytest.raises(cgp.InputError, match="new store"):
        cgp.save(lasso, zipped, overwrite=True)
    with pytest.raises(cgp.InputError, match="open to writing"):
        cgp.fit(zipped)
    zipped.close()
    for use in (cgp.fit, cgp.load, lambda store: cgp.save(lasso, store)):
        with pytest.raises(cgp.InputError, match="would empty"):
            use(ZipStore(tmp_path / "r.zip", mode="w"))
    xr.testing.assert_identical(cgp.load(ZipStore(tmp_path / "r.zip")), lasso)


def test_what_cannot_be_written_or_read(lasso, data, tmp_path):
    with pytest.raises(cgp.InputError, match="read-only"):
        cgp.save(lasso, LocalStore(tmp_path, read_only=True))
    with pytest.raises(cgp.InputError, match="Give a path"):
        cgp.convert(data, MemoryStore())
    with pytest.raises(cgp.InputError, match="no zarr group or array"):
        cgp.fit(MemoryStore())
