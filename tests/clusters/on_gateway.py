"""Fits on clusters that a real Dask Gateway starts, on loopback. `make gateway` runs this."""

import os
import re
import secrets
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import dask
import pytest
from distributed import get_task_stream

import dask_cgp as cgp
from tests.clusters import wait_for
from tests.paths import ROOT
from tests.reference import assert_same_model
from tests.servers import free_ports, running

BIN = Path(sys.executable).parent
CONFIGURATION = """
import os
c.DaskGateway.address = "127.0.0.1:{private}"
c.Proxy.address = "127.0.0.1:{public}"
c.SimpleAuthenticator.password = os.environ["PASSWORD"]
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.LocalBackend.clusters_directory = os.path.abspath("clusters")
c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["dask", "worker", "--host", "127.0.0.1"]
c.ClusterConfig.adaptive_period = 0.5
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Start a gateway, and set the variables by which a client finds it."""
    folder, (public, private) = tmp_path_factory.mktemp("gateway"), free_ports(2)
    (folder / "dask_gateway_config.py").write_text(
        CONFIGURATION.format(public=public, private=private)
    )
    address, password = f"http://127.0.0.1:{public}", "p" + secrets.token_hex()

    def is_up():
        with suppress(OSError), build_opener(ProxyHandler({})).open(f"{address}/api/health"):
            return True

    own = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PASSWORD": password}
    with running([BIN / "dask-gateway-server"], folder / "log", cwd=folder, env=own):
        wait_for(is_up, every=0.2)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("DASK_GATEWAY__ADDRESS", address)
            patch.setenv("DASK_GATEWAY__AUTH__KWARGS__PASSWORD", password)
            dask.config.refresh()
            yield


@pytest.fixture
def remote(server):
    from dask_gateway import GatewayCluster

    with GatewayCluster() as cluster:
        yield cluster


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
@pytest.mark.parametrize("route", ["gram", "wide"])
def test_a_fit_equals_the_one_on_threads(remote, store, tmp_path, route):
    expected = cgp.fit(store, route=route)
    remote.scale(2)
    with remote.get_client() as client:
        client.wait_for_workers(2, timeout=120)
        model = cgp.fit(store, route=route, checkpoint=tmp_path / "kept")
        assert tasks_done(client)
    assert_same_model(model, expected)


def test_a_job_wakes_an_adaptive_cluster(remote, store, tmp_path):
    job = {"input": {"url": store}, "model": {"lags": 2}, "output": {"url": tmp_path / "out"}}
    remote.adapt(minimum=0, maximum=1)
    with remote.get_client() as client, get_task_stream(client) as tasks:
        assert cgp.run(job)["status"] == "published"
    assert tasks.data
    assert_same_model(cgp.load(tmp_path / "out"), cgp.fit(store, lags=2))


def test_the_manuals_example_runs(server, store, monkeypatch):
    (example,) = re.findall(r"(?s)```py\n(.*?)```", (ROOT / "docs/deployment.md").read_text())
    monkeypatch.chdir(store.parent)
    exec(example, names := {})
    assert_same_model(names["model"], cgp.fit(store, lags=2))


def test_the_commands_join_a_cluster_and_leave_it_running(remote, store, tmp_path):
    address, job = remote.scheduler_address, tmp_path / "job.toml"
    job.write_text(
        f'input.url = "{store}"\nmodel.lags = 2\noutput.url = "nightly"\n'
        f'cluster.scheduler = "{address}"'
    )
    remote.scale(1)
    fit, before = ["fit", store, tmp_path / "out.zarr", "--lags=2", f"--scheduler={address}"], 0
    for words, result in (fit, "out.zarr"), (["run", job, "--json-logs"], "nightly"):
        done = subprocess.run([BIN / "dask-cgp", *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "Traceback" not in done.stderr
        with remote.get_client() as client:
            assert tasks_done(client) > before
            before = tasks_done(client)
        assert_same_model(cgp.load(tmp_path / result), cgp.fit(store, lags=2))


def test_each_failure_to_join_is_explained(remote, store, tmp_path, cli):
    def told(address=remote.scheduler_address, code=2):
        done = cli("fit", store, tmp_path / "out.zarr", "--scheduler", address, code=code)
        return " ".join(done.output.split())

    assert "not found" in told(remote.scheduler_address + "0")
    assert "names no cluster" in told(remote.scheduler_address.removesuffix(remote.name))
    with dask.config.set({"gateway.auth.kwargs.password": "mistaken"}):
        assert "Unauthorized" in (message := told())
        assert "mistaken" not in message
    with dask.config.set({"gateway.address": None}):
        assert "DASK_GATEWAY__ADDRESS" in told()
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"http://127.0.0.1:{mute.getsockname()[1]}"
        with dask.config.set({"gateway.address": address, "cgp.connect-timeout": 1}):
            assert "No Dask Gateway answered within 1 s" in told(code=1)
    remote.shutdown()
    assert "not running" in told()
