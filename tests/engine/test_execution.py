import os
import signal

import pytest
import xarray as xr
import zarr
from distributed import Client, WorkerPlugin

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from tests.clusters import running_cluster
from tests.faults import posix_signals
from tests.option_sets import THREE_LAGS
from tests.reference import assert_same_model, pairs


@pytest.mark.slow
def test_a_cluster_gives_the_same_model_as_threads(cluster, small_blocks):
    data = cgp.simulate("er", nodes=80, steps=300)[0]
    options = {"lags": 3, "lambda1": 0.12, "tol": 1e-7}
    expected = cgp.fit(data, **options)
    with Client(cluster.address):
        for form in (data, data.chunk(time=70, node=30)):
            assert_same_model(cgp.fit(form, **options), expected)
        scores = cgp.edge_scores(expected, data).compute()
        predicted = cgp.predict(expected, data.chunk(time=70)).compute()
    xr.testing.assert_allclose(scores, cgp.edge_scores(expected, data))
    xr.testing.assert_allclose(predicted, cgp.predict(expected, data))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_sixteen_worker_processes_give_the_same_default_model(tmp_path):
    values = troubled(["delays", "drivers"], nodes=150, steps=600).values
    expected = cgp.fit(values, route="wide")  # The workers then find its kernels in the cache.
    with running_cluster(tmp_path, workers=16) as many, Client(many.address) as client:
        found = cgp.fit(values, route="wide")
        worked = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(count > 0 for count in worked.values()) > 8
    assert found.attrs["search"] == expected.attrs["search"]
    assert_same_model(found, expected, atol=1e-4)
    assert pairs(cgp.edges(found, fdr=0.05)) == pairs(cgp.edges(expected, fdr=0.05))


@pytest.mark.slow
def test_the_client_reads_no_values(cluster, store, model, monkeypatch):
    read, get = [], zarr.storage.LocalStore.get

    def spy(self, key, *arguments, **keywords):
        read.append(key)
        return get(self, key, *arguments, **keywords)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", spy)
    monkeypatch.chdir(store.parent)
    with Client(cluster.address):
        assert_same_model(cgp.fit(store.name, lags=2), model)
    assert "time/0" in read
    assert not [key for key in read if key.startswith("x/") and "/." not in key]


def test_threads_open_no_socket(data, monkeypatch):
    for name in ("bind", "connect"):
        monkeypatch.setattr(f"socket.socket.{name}", lambda *_: pytest.fail("opened a socket"))
    assert cgp.fit(data.chunk(time=50), lags=2).attrs["converged"]


@pytest.mark.slow
@posix_signals
@pytest.mark.parametrize("route", ["gram", "wide"])
def test_workers_killed_during_the_pass_and_the_rows(tmp_path, small_blocks, route):
    class Assassin(WorkerPlugin):
        """Kills the first worker to finish a task of each kind, results and all."""

        def transition(self, key, start, finish, **_):
            for kind in ("reduce_block", "solve"):
                if start == "executing" and str(key).startswith(kind):
                    try:
                        (tmp_path / kind).touch(exist_ok=False)
                    except FileExistsError:
                        return
                    os.kill(os.getpid(), signal.SIGKILL)

    # In memory, so the workers get the series from the client alone.
    data = cgp.simulate("kr", nodes=140, steps=200)[0]
    with running_cluster(tmp_path, workers=3) as cluster, Client(cluster.address) as client:
        client.register_plugin(Assassin())
        survived = cgp.fit(data, route=route, **THREE_LAGS)
        assert sorted(worker.poll() or 0 for worker in cluster.workers) == [-9, -9, 0]
    assert_same_model(survived, cgp.fit(data, **THREE_LAGS), atol=1e-5)
