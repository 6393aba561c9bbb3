"""A real `dask scheduler` and `dask worker` processes, on loopback."""

import json
import os
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@dataclass
class Cluster:
    address: str
    workers: list
    add_worker: object


def wait_for(condition, seconds=60, every=0.02):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(every)
    return value


def skip_unless(condition, lack):
    """`.ci/run` provides all that the tests need, so there a lack is a failure."""
    if not condition:
        (pytest.fail if os.environ.get("DASK_CGP_NO_SKIPS") else pytest.skip)(lack)


def succeeds(*command):
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def with_own(folder, holding=None):
    """Return a command's prefix under which `folder` is empty, or holds the files of another."""
    unshare = ["unshare", "--mount", "--map-root-user"]
    skip_unless(succeeds(*unshare, "true"), "hiding a folder needs Linux's mount namespaces")
    mount = ["--bind", holding] if holding else ["-t", "tmpfs", "none"]
    script = f'mount {shlex.join(map(str, [*mount, folder]))} && exec "$@"'
    return [*unshare, "sh", "-c", script, "sh"]


@contextmanager
def running_cluster(folder: Path, workers=2, flags=()):
    """Each process works in a folder of its own, as it would on another machine."""
    processes = []

    def start(*arguments, prefix=()):
        home = folder / f"process-{len(processes)}"
        home.mkdir()
        with (home / "log").open("w") as log:
            command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK, *flags]
            processes.append(
                subprocess.Popen([*prefix, *command], cwd=home, stdout=log, stderr=log)
            )

    def add_worker(count=1, prefix=()):
        for _ in range(count):
            start("worker", address, "--nthreads", 1, "--no-nanny", prefix=prefix)
        log, joined = folder / "process-0" / "log", "Starting worker compute stream"
        wait_for(lambda: log.read_text().count(joined) >= len(processes) - 1, 180)
        return processes[-1]

    file = folder / "scheduler.json"
    try:
        start("scheduler", "--port", 0, "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        add_worker(workers)
        yield Cluster(address, processes[1:], add_worker)
    finally:
        for process in processes:
            process.kill()
            process.wait()
