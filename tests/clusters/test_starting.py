import socket
import subprocess
import sys

import dask
import pytest
from distributed import LocalCluster, Security, get_client
from distributed.system import MEMORY_LIMIT

import dask_cgp as cgp
from dask_cgp import clusters
from dask_cgp.clusters import cluster
from tests.job_files import spec, toml
from tests.option_sets import SIMPLIFIED
from tests.reference import assert_same_model

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
def test_local_workers_share_the_memory_as_the_plan_says(data):
    with cluster(1, None):
        (worker,) = get_client().scheduler_info()["workers"].values()
    assert worker["memory_limit"] == MEMORY_LIMIT == cgp.plan(data, workers=1).memory_limit


def test_local_workers_do_no_chores_unless_dask_is_told_to(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL", "20ms")
    names = "distributed.worker.profile.enabled", "distributed.admin.tick.interval"
    with cluster(1, None):
        (settings,) = get_client().run(lambda: list(map(dask.config.get, names))).values()
        assert not get_client().amm.running()
    assert settings == [False, "20ms"]
    assert dask.config.get(names[0])


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
def test_the_waits_can_be_set(cli, store, tmp_path):
    nowhere = "--scheduler", "tcp://127.0.0.1:1"
    assert (
        "within 0.3 s" in cli("plan", store, *nowhere, "--connect-timeout", "300ms", code=1).stderr
    )
    assert '"10m"' in cli("plan", store, "--worker-timeout", "soon", code=2).stderr
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        settings = {"scheduler": empty.scheduler_address, "worker_timeout": 0.2}
        with pytest.raises(TimeoutError, match=r"within 0\.2 s"):
            cgp.run(
                {"input": {"url": store}, "cluster": settings, "output": {"url": tmp_path / "o"}}
            )


@pytest.mark.slow
def test_a_tls_cluster(s3, data, tmp_path):
    cgp.convert(data, "s3://graphs/x")
    security = Security.temporary()
    files = {
        "ca": security.tls_ca_file,
        "cert": security.tls_client_cert,
        "key": security.tls_client_key,
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, security=security, **loopback) as cluster:
        sections = {
            "cluster": {"scheduler": cluster.scheduler_address},
            "cluster.tls": {name: name for name in files},
        }
        cgp.run(toml(tmp_path / "job.toml", spec() | sections))
        assert cluster.scheduler.n_tasks > 0
    assert_same_model(cgp.load("s3://graphs/out"), cgp.fit(data, **SIMPLIFIED))


@pytest.mark.slow
def test_local_workers(store, model, tmp_path):
    command = ["fit", store, tmp_path / "r", "--lags", "2", "--workers", "2"]
    subprocess.run([sys.executable, "-m", "dask_cgp", *command], check=True)
    assert_same_model(cgp.load(tmp_path / "r"), model)


def test_an_unreachable_scheduler(cli, store, tmp_path, monkeypatch):
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 1)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        said = cli("fit", store, tmp_path / "r", "--scheduler", address, code=1).stderr
    assert f"No Dask scheduler answered at {address} within 1 s" in said
