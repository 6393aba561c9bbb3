import os
import shutil

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import dask_cgp as cgp
from dask_cgp.io import locations
from dask_cgp.io.locations import Location
from tests.job_files import job
from tests.option_sets import LASSO
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


@pytest.mark.parametrize("form", ["zip::{}.zip", "{}.zip"])
def test_a_zipped_store(store, data, form):
    shutil.make_archive(str(store), "zip", store)
    assert_same_model(cgp.fit(form.format(store), **LASSO), cgp.fit(data, **LASSO))


def test_paths_are_spelled_as_fsspec_lists_them(store, monkeypatch):
    monkeypatch.setattr(os.path, "realpath", lambda path: "C:\\data\\x.zarr")
    monkeypatch.setattr(os, "sep", "\\")
    path = Location.of(str(store)).path
    monkeypatch.undo()
    assert path == "C:/data/x.zarr"


@pytest.mark.slow
def test_a_folder_made_in_the_console_is_empty(s3, model, store):
    for name in ("r", "out", "c"):
        s3.fs.call_s3("put_object", Bucket="graphs", Key=f"{name}/")
    cgp.save(model, "s3://graphs/r")
    cgp.save(model, "s3://graphs/r", overwrite=True)
    output = {"url": "s3://graphs/out", "checkpoint": "s3://graphs/c"}
    assert cgp.run({"input": {"url": store}, "model": LASSO, "output": output})["run"]


def test_publication_without_hard_links(store, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    monkeypatch.setattr(locations, "STALE_LOCK_SECONDS", 0.2)
    assert cgp.run(job(tmp_path, store.name))["status"] == "published"
    root = Location.of(tmp_path / "out")
    with pytest.raises(FileExistsError):
        root.write("pointers/0000000001.json", b"late", only_new=True)
    (tmp_path / "out/pointers/0000000002.json.lock").mkdir()  # A killed run left it.
    assert cgp.run(job(tmp_path, store.name, window={"last": 99}))["status"] == "published"
    assert cgp.load(tmp_path / "out").attrs["steps"] == 97


class OtherFileSystem(MemoryFileSystem):
    """Like adlfs, it finds one file as a list, whatever is asked."""

    protocol = "other"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("other://"))

    def find(self, path, *arguments, **options):
        return [path] if self.isfile(path) else super().find(path, *arguments, **options)


@pytest.mark.usefixtures("recwarn")
def test_another_file_system(data, tmp_path):
    fsspec.register_implementation("other", OtherFileSystem, clobber=True)
    folder = f"other://{tmp_path.name}"
    data.to_pandas().to_csv(f"{folder}/x.csv")
    spec = {"input": {"url": f"{folder}/x.csv"}, "model": LASSO, "output": {"url": f"{folder}/o"}}
    assert "Do not let runs overlap" in cgp.run(spec)["notes"][0]
    assert cgp.run(spec)["status"] == "unchanged"


def test_a_glob_looks_into_linked_folders_once(data, tmp_path):
    for folder, part in (("in/1", data[:200]), ("elsewhere", data[200:])):
        (tmp_path / folder).mkdir(parents=True)
        part.to_netcdf(tmp_path / folder / "x.nc")
    for link, folder in (("2", "elsewhere"), ("latest", "elsewhere"), ("first", "in/1")):
        (tmp_path / "in" / link).symlink_to(tmp_path / folder)
    assert_same_model(cgp.fit(tmp_path / "in/*/x.nc", **LASSO), cgp.fit(data, **LASSO))
