"""A worker with a disk of its own gives the right result, or an error that names it."""

import re
import shutil

import dask
import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client

import dask_cgp as cgp
from dask_cgp.engine import routes, scratch
from dask_cgp.engine.execution import gather
from dask_cgp.engine.tasks import task
from tests.clusters import running_cluster, with_own
from tests.io.test_references import packed
from tests.job_files import job
from tests.option_sets import LASSO
from tests.reference import assert_same_model

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    return tmp_path_factory.mktemp("client")


@pytest.fixture(scope="module")
def workers_disk(tmp_path_factory):
    return tmp_path_factory.mktemp("worker")


@pytest.fixture(scope="module")
def blind_cluster(tmp_path_factory, disk, workers_disk):
    prefix = with_own(disk, workers_disk)
    with running_cluster(tmp_path_factory.mktemp("cluster"), workers=0) as cluster:
        cluster.add_worker(prefix=prefix)
        yield cluster


@pytest.fixture
def hidden(disk, tmp_path):
    """A folder that the worker does not have."""
    (disk / tmp_path.name).mkdir()
    return disk / tmp_path.name


@pytest.fixture
def counts(data):
    """Whole numbers, whose fill value of 0 would pass for data."""
    return (100 * data).astype("int16")


def written(array, path, **settings):
    array.chunk(time=64).to_zarr(path, consolidated=False, **settings)
    return path


def opened(path):
    return xr.open_zarr(path, consolidated=False)


def netcdf(array, path):
    array.to_netcdf(path)
    return path


def repository(array, path):
    icechunk = pytest.importorskip("icechunk")
    made = icechunk.Repository.create(icechunk.local_filesystem_storage(str(path)))
    array.to_zarr((session := made.writable_session("main")).store, consolidated=False)
    session.commit("Write the series")
    return path


def refused(cluster, path, work, *arguments, **options):
    with Client(cluster.address) as client:
        (worker,) = client.nthreads()
        with pytest.raises(
            cgp.InputError, match=rf"{worker} .*cannot see .*{re.escape(str(path))}"
        ):
            work(*arguments, **options)


READ_BY_WORKERS = {
    "path": lambda array, folder: written(array, folder / "x"),
    "format 2": lambda array, folder: opened(written(array, folder / "x", zarr_format=2)),
    "file URL": lambda array, folder: f"file://{written(array, folder / 'x')}",
    "open_zarr": lambda array, folder: opened(written(array, folder / "x")),
    "worked on": lambda array, folder: 2 * opened(written(array, folder / "x"))["x"][10:],
    "unchunked": lambda array, folder: xr.open_zarr(
        written(array, folder / "x"), chunks=None, consolidated=False
    ),
    "mapper": lambda array, folder: opened(fsspec.get_mapper(written(array, folder / "x"))),
    "from_zarr": lambda array, folder: da.from_zarr(written(array, folder / "x") / "x"),
    "store": lambda array, folder: zarr.storage.LocalStore(written(array, folder / "x")),
    "group": lambda array, folder: zarr.open_group(written(array, folder / "x")),
    "bare mapper": lambda array, folder: fsspec.get_mapper(written(array, folder / "x")),
    "Icechunk": lambda array, folder: repository(array, folder / "x"),
    "references": lambda array, folder: packed(written(array, folder / "x", zarr_format=2)),
    "zip": lambda array, folder: shutil.make_archive(
        folder / "x", "zip", written(array, folder / "x")
    ),
    "second run": lambda array, folder: [array[:200], written(array[200:], folder / "x")],
    "NetCDF": lambda array, folder: netcdf(array, folder / "x.nc"),
    "NetCDF glob": lambda array, folder: (
        [
            netcdf(array[:200], folder / "1.nc"),
            netcdf(array[200:], folder / "2.nc"),
        ]
        and folder / "*.nc"
    ),
    "dask frame": lambda array, folder: (
        array.to_pandas().to_csv(folder / "x.csv") or dd.read_csv(folder / "x.csv")
    ),
}


@pytest.mark.parametrize("kind", READ_BY_WORKERS)
def test_input_that_a_worker_cannot_see_is_refused(blind_cluster, hidden, counts, kind):
    refused(blind_cluster, hidden, cgp.fit, READ_BY_WORKERS[kind](counts, hidden), **LASSO)


@pytest.mark.skipif(not hasattr(zarr.Array, "write_chunk_sizes"), reason="needs zarr 3.2")
def test_chunks_of_unequal_lengths(blind_cluster, hidden, counts, tmp_path):
    expected = cgp.fit(counts.values, **LASSO)
    with zarr.config.set({"array.rectilinear_chunks": True}):
        for folder in (tmp_path, hidden):
            zarr.create_array(folder / "x", data=counts.values, chunks=[[50, 250, 100], [12]])
        with Client(blind_cluster.address):
            assert_same_model(cgp.fit(tmp_path / "x", **LASSO), expected)
        refused(blind_cluster, hidden, cgp.fit, hidden / "x", **LASSO)


@pytest.mark.parametrize("side", ["exog", "where", "coordinate"])
def test_so_is_what_goes_with_the_series(blind_cluster, hidden, counts, side):
    along = (counts[:, 0] > 0).drop_vars("node").rename("side")
    xr.Dataset({"side": along, "lat": counts[0].drop_vars("time")}).to_zarr(
        hidden / "x", consolidated=False
    )
    stored = opened(hidden / "x")
    data = counts.assign_coords(lat=stored["lat"]) if side == "coordinate" else counts
    options = {} if side == "coordinate" else {side: stored["side"]}
    refused(blind_cluster, hidden, cgp.fit, data, **LASSO, **options)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, path: cgp.predict(model, path).compute(),
        lambda model, path: cgp.forecast(model, path, steps=2),
        lambda model, path: cgp.edge_scores(model, path).compute(),
        lambda model, path: cgp.fit_windows(path, size=200, step=200, **LASSO),
        lambda model, path: cgp.run(job(path.parent)),
        lambda model, path: cgp.convert(path, "memory://unused"),
    ],
    ids=["predict", "forecast", "edge_scores", "windows", "job", "convert"],
)
def test_every_reader_refuses(blind_cluster, hidden, counts, ask):
    refused(blind_cluster, hidden, ask, cgp.fit(counts, **LASSO), written(counts, hidden / "x"))


def test_stores_that_only_the_clients_process_finds(blind_cluster, counts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written(counts, "relative.zarr")
    relative = da.from_zarr(zarr.open_array("relative.zarr/x"))
    refused(blind_cluster, "relative.zarr", cgp.fit, relative, **LASSO)
    in_memory = written(counts, f"memory://{tmp_path.name}")
    refused(blind_cluster, tmp_path.name, cgp.fit, in_memory, **LASSO)


def test_a_workers_own_copy_serves_only_if_it_is_the_same(
    blind_cluster, hidden, workers_disk, counts
):
    copy, expected = workers_disk / hidden.name / "x", cgp.fit(counts, **LASSO)
    shutil.copytree(written(counts, hidden / "x"), copy)
    with Client(blind_cluster.address):
        assert_same_model(cgp.fit(hidden / "x", **LASSO), expected)
    for other in (counts[:300], counts // 50):
        written(other, copy, mode="w")
        refused(blind_cluster, hidden, cgp.fit, hidden / "x", **LASSO)


@pytest.mark.parametrize("lazy", [False, True])
def test_convert_leaves_no_empty_store(blind_cluster, hidden, counts, tmp_path, lazy):
    source = written(counts, tmp_path / "x") if lazy else counts
    refused(blind_cluster, hidden, cgp.convert, source, hidden / "out")
    assert not list(hidden.iterdir())


def test_what_the_client_reads_and_writes_needs_no_shared_disk(blind_cluster, hidden, tmp_path):
    data = cgp.simulate("kr", nodes=150, steps=300)[0]  # Too large to be solved on the client.
    expected, options = cgp.fit(data, **LASSO | {"lags": 3}), LASSO | {"lags": 3}
    data.to_pandas().add_prefix("s").to_csv(hidden / "x.csv")
    output = {"url": hidden / "job", "checkpoint": hidden / "job-checkpoint"}
    with Client(blind_cluster.address):
        for _ in ("kept", "resumed"):
            found = cgp.fit(hidden / "x.csv", checkpoint=hidden / "checkpoint", **options)
        cgp.save(found, hidden / "result")
        cgp.convert(hidden / "x.csv", hidden / "converted")
        cgp.simulate("kr", nodes=150, steps=300, store=hidden / "simulated")
        cgp.run(
            {"input": {"url": written(data, tmp_path / "x")}, "model": options, "output": output}
        )
    assert list(hidden.glob("checkpoint/*/rows-*"))
    for path in (hidden / "result", hidden / "job"):
        np.testing.assert_allclose(cgp.load(path)["weight"], expected["weight"], atol=1e-4)
    for path in (hidden / "converted", hidden / "simulated"):
        np.testing.assert_allclose(xr.open_zarr(path)["x"], data)


def test_scratch_files(blind_cluster, hidden, data, monkeypatch):
    cost = routes.wide_cost
    monkeypatch.setattr(routes, "wide_cost", lambda *given: cost(*given[:3], True, *given[4:]))
    with dask.config.set({"temporary-directory": str(hidden)}):
        refused(blind_cluster, hidden, cgp.fit, data, route="wide", **LASSO)

    def write_after_the_check():
        gather("Writing", [task(scratch.stored, values=data.values, folder=str(hidden))])

    refused(blind_cluster, hidden, write_after_the_check)


def test_a_worker_that_joins_later_is_checked_too(hidden, counts, tmp_path):
    path, expected = written(counts, hidden / "x"), cgp.fit(counts, **LASSO)
    with running_cluster(tmp_path, workers=1) as cluster, Client(cluster.address):
        assert_same_model(cgp.fit(path, **LASSO), expected)
        predicted = cgp.predict(expected, path)
        cluster.workers[0].terminate()
        cluster.workers[0].wait()
        cluster.add_worker(prefix=with_own(hidden))
        with pytest.raises(cgp.InputError, match=f"cannot see {path}"):
            predicted.compute()
