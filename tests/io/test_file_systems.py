"""Chains of URLs, and the caches in them."""

import pickle
import shutil

import fsspec
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.io.sources import open_run
from dask_cgp.options import ReadOptions
from tests.option_sets import LASSO
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


def as_a_worker_reads(url, **options):
    return pickle.loads(pickle.dumps(open_run(url, ReadOptions(**options)))).values


@pytest.fixture(params=["s3", "http"])
def served(request, store, data, tmp_path):
    """The URL of a folder with the store, as it is and in archives, and with a table."""
    for kind in ("zip", "tar"):
        shutil.make_archive(str(store), kind, store)
    data.to_pandas().to_csv(tmp_path / "x.csv")
    if request.param == "http":
        return request.getfixturevalue("web").url
    request.getfixturevalue("s3").fs.put(f"{tmp_path}/", "graphs/in", recursive=True)
    return "s3://graphs/in"


@pytest.mark.slow
def test_chains(served, data, lasso):
    for form in (
        "simplecache::{}/series.zarr",
        "filecache::{}/series.zarr",
        "blockcache::{}/series.zarr",
        "zip::{}/series.zarr.zip",
        "zip::simplecache::{}/series.zarr.zip",
        "simplecache::zip::{}/series.zarr.zip",
        "{}/series.zarr.zip",
    ):
        assert (as_a_worker_reads(form.format(served)) == data.values).all(), form
    assert_same_model(cgp.fit(f"simplecache::{served}/x.csv", **LASSO), lasso)
    mapper = fsspec.get_mapper(f"simplecache::{served}/series.zarr")
    assert_same_model(cgp.fit(mapper, **LASSO), lasso)
    with pytest.raises(cgp.InputError, match="no such file"):
        cgp.fit(f"zip::{served}/absent.zip")


def test_a_table_in_a_tar_file(data, lasso, tmp_path):
    (tmp_path / "in").mkdir()
    data.to_pandas().to_csv(tmp_path / "in/x.csv")
    archive = shutil.make_archive(str(tmp_path / "x"), "gztar", tmp_path, "in")
    assert_same_model(cgp.fit(f"tar://in/x.csv::{archive}", **LASSO), lasso)


def test_a_fault_is_not_a_damaged_archive(web, store):
    shutil.make_archive(str(store), "zip", store)
    web.fail(".zip", 503, times=1000)
    with pytest.raises(ConnectionError):
        cgp.fit(f"zip::{web.url}/series.zarr.zip")


def test_a_cache_spares_downloads_and_is_never_stale(web, store, data, tmp_path):
    url, kept = f"simplecache::{web.url}/series.zarr", {"cache_storage": str(tmp_path / "kept")}
    as_a_worker_reads(url, storage_options={"simplecache": kept})
    web.requests.clear()
    copies = len([*tmp_path.rglob("*.copy")])
    assert (as_a_worker_reads(url, storage_options=kept) == data.values).all()
    assert not [path for method, path in web.requests if method == "GET" and "/x/0" in path]
    (-data).chunk(time=64).to_zarr(store, mode="w", zarr_format=2)
    assert (as_a_worker_reads(url, storage_options=kept) == -data.values).all()
    assert len([*tmp_path.rglob("*.copy")]) == copies > 7
    unusable = {"cache_storage": str(store / ".zgroup")}
    assert (as_a_worker_reads(url, storage_options=unusable) == -data.values).all()


@pytest.mark.slow
def test_a_job_behind_a_cache_sees_new_data(s3, data, lasso, tmp_path, monkeypatch):
    options = {"s3": s3.options, "filecache": {"cache_storage": str(tmp_path / "kept")}}
    cgp.convert(data[:300], "s3://graphs/x")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "")
    job = {
        "input": {"url": "filecache::s3://graphs/x", "storage_options": options},
        "model": LASSO,
        "output": {"url": "simplecache::s3://graphs/out", "storage_options": s3.options},
    }
    assert [cgp.run(job)["status"] for _ in range(2)] == ["published", "unchanged"]
    cgp.convert(data, "s3://graphs/x", overwrite=True, storage_options=s3.options)
    assert cgp.run(job)["steps"] == 398
    latest = cgp.load("simplecache::s3://graphs/out", storage_options=s3.options)
    xr.testing.assert_allclose(latest["weight"], lasso["weight"])
