"""A web server that refuses and fails."""

import socket
import time
from email.utils import formatdate

import aiohttp
import pytest
import xarray as xr
from distributed import Client
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

import dask_cgp as cgp
from dask_cgp.io.locations import Location
from dask_cgp.io.web import PatientHTTP
from tests.clusters import running_cluster
from tests.option_sets import LASSO
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


@pytest.mark.parametrize("fault", [503, 500, 429, 408, "drop"])
def test_a_passing_fault_on_a_chunk_is_outlasted(web, store, lasso, fault):
    left = web.fail("/x/2.0", fault, times=3)
    assert_same_model(cgp.fit(f"{web.url}/series.zarr", **LASSO), lasso)
    assert not left


@pytest.mark.parametrize("file", ["/x/2.0", "/time/0", "/.zmetadata"])
def test_a_lasting_fault_is_never_the_fill_value(web, store, file):
    web.fail(file, 503, times=1000)
    with pytest.raises(ConnectionError, match=r"Cannot reach.*503"):
        cgp.fit(f"{web.url}/series.zarr", absent_chunks="fill_value", **LASSO)


@pytest.mark.filterwarnings("error:code property:DeprecationWarning")
def test_a_refused_chunk_is_never_the_fill_value(web, store):
    web.fail("/x/2.0", 403, times=1000)
    with pytest.raises(cgp.InputError, match="refused"):
        cgp.fit(f"{web.url}/series.zarr", **LASSO)


@pytest.mark.parametrize(
    ("status", "code", "words"),
    [
        (503, 1, "Cannot reach"),
        (429, 1, "Cannot reach"),
        (401, 2, "was refused"),
        (403, 2, "was refused"),
        (400, 2, "Check the URL"),
        (404, 2, "does not exist|There is no result"),
        (410, 2, "does not exist|There is no result"),
    ],
)
@pytest.mark.parametrize("command", ["plan", "info"])
def test_each_answer_has_its_cause_and_exit_code(web, cli, command, status, code, words):
    web.before = lambda *_: status
    said = cli(command, f"{web.url}/x?signature=hunter2", code=code).stderr
    assert any(own in said for own in words.split("|"))
    assert "hunter2" not in said


def test_a_dead_server_may_come_back(web, cli):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/x"
        for command in ("plan", "info"):
            assert "Cannot reach" in cli(command, url, code=1).stderr


def test_a_slow_answer_is_asked_for_again(web, file):
    waits = [1.0]
    web.before = lambda *_: waits and time.sleep(waits.pop())
    options = {"client_kwargs": {"timeout": aiohttp.ClientTimeout(total=0.3)}}
    assert Location.of(f"{web.url}/{file('text').name}", options).read() == b"text"
    assert len(web.requests) == 2


@pytest.fixture
def hurried(web, monkeypatch):
    """Both aiohttp's limit and ours are under a second, not five minutes."""
    monkeypatch.setattr("aiohttp.client.DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.3))
    monkeypatch.setattr("dask_cgp.io.web.STALL_SECONDS", 0.3)
    monkeypatch.setattr(PatientHTTP, "cachable", False)  # A session keeps its limits.
    return web


READERS = {
    "whole": lambda url: Location.of(url).read(),
    "ranges": lambda url: Location.of(url).fs.open(url).read(),
    "cached": lambda url: Location.of(f"simplecache::{url}").read(),
    "zarr": lambda url: sync(
        Location.of(url[:-2]).store.get("x", default_buffer_prototype())
    ).to_bytes(),
    "references": lambda url: Location.of({".zgroup": "{}", "a": [url]}).read("a"),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_long_download_finishes(hurried, file, reader):
    hurried.pause = 0.04
    hurried.fail(file(content := b"0123456789" * 100).name, "slow", times=1000)
    assert READERS[reader](f"{hurried.url}/x") == content


def test_a_stalled_download_ends(hurried, file, monkeypatch):
    monkeypatch.setattr("dask_cgp.io.remote.ATTEMPTS", 2)
    hurried.pause = 1.0
    hurried.fail(file("text").name, "slow", times=1000)
    with pytest.raises(ConnectionError, match=r"Cannot reach http.*/x: Timeout on reading"):
        Location.of(f"{hurried.url}/x").read()


@pytest.mark.parametrize(
    "asked", ["3600", formatdate(time.time() + 86_400, usegmt=True)], ids=["seconds", "date"]
)
def test_retry_after_is_honoured_within_reason(web, file, monkeypatch, asked):
    monkeypatch.setattr("dask_cgp.io.web.LONGEST_PAUSE_SECONDS", 0.3)
    web.headers, started = {"Retry-After": asked}, time.monotonic()
    web.fail(file("text").name, 429)
    assert Location.of(f"{web.url}/x").read() == b"text"
    assert 0.3 <= time.monotonic() - started < 10


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_table_outlasts_a_fault_in_every_other_request(web, data, lasso, tmp_path, form):
    getattr(data.to_pandas(), f"to_{form}")(tmp_path / "x")
    web.before = lambda *_: 503 * (len(web.requests) % 2)
    assert_same_model(cgp.fit(f"{web.url}/x", **LASSO), lasso)
    web.before = None
    assert_same_model(cgp.fit(f"{web.url}/x?download=1", **LASSO), lasso)
    web.fail("/x", 503, times=1000)
    with pytest.raises(ConnectionError, match="503"):
        cgp.fit(f"{web.url}/x", **LASSO)


def test_a_server_that_refuses_what_it_lacks(web, store, data, lasso, tmp_path):
    data.to_pandas().to_csv(tmp_path / "x.csv")
    cgp.save(lasso, tmp_path / "r")
    web.before = lambda _, path: 403 * (not (tmp_path / path[1:]).is_file())
    for name in ("series.zarr", "x.csv"):
        assert_same_model(cgp.fit(f"{web.url}/{name}", **LASSO), lasso)
    xr.testing.assert_identical(cgp.load(f"{web.url}/r"), lasso)


def test_a_server_that_ignores_ranges(web, file):
    web.ranges, fs = False, Location.of(web.url).fs
    assert fs.cat_file(f"{web.url}/{file('0123456789').name}", start=2, end=5) == b"234"
    assert fs.cat_file(f"{web.url}/x", start=-2) == b"89"


@pytest.mark.parametrize(("name", "part"), [("r", "/weight/0"), ("r.nc", "/r.nc")])
def test_load(web, lasso, tmp_path, name, part):
    cgp.save(lasso, tmp_path / name)
    left = web.fail(part, 503, times=2)
    xr.testing.assert_identical(cgp.load(f"{web.url}/{name}"), lasso)
    assert not left
    web.fail(part, 503, times=1000)
    with pytest.raises(ConnectionError):
        cgp.load(f"{web.url}/{name}")


@pytest.mark.slow
def test_workers_try_again_too(web, store, lasso, tmp_path):
    with running_cluster(tmp_path, workers=1) as cluster, Client(cluster.address):
        for chain in ("", "simplecache::"):
            left = web.fail("/x/2.0", 503)
            assert_same_model(cgp.fit(f"{chain}{web.url}/series.zarr", **LASSO), lasso)
            assert not left
