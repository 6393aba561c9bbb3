"""A cluster of SLURM jobs. dask-jobqueue writes their script; here they are kept running."""

import logging
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import dask

from dask_cgp.engine.workers import Watch, installed_code
from dask_cgp.errors import InputError, extra, warn

# While workers are missing, the queue is asked at most this often: a controller serves many users.
ASK_EVERY_SECONDS = 10.0
COMMAND_SECONDS = 120
# After so many jobs in a row that end before their worker joins, the fault is in the set-up.
FAILED_STARTS = 3
_MAY_PASS = re.compile(r"unable to contact|timed out|temporarily|try again|submit\w* ?limit", re.I)


@contextmanager
def slurm_cluster(jobs: int, settings: dict[str, Any]) -> Iterator[None]:
    """Submit worker jobs, and cancel them on leaving. `settings` are dask-jobqueue's."""
    from distributed import Client

    jobqueue = extra("dask_jobqueue", "hpc")
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {"security": True, "silence_logs": logging.CRITICAL, **_python(), **settings}
    settings["scheduler_options"] = scheduler | settings.get("scheduler_options", {})
    with ExitStack() as stack:
        try:
            # The scheduler listens on the cluster's network: only holders of a fresh key may join.
            if settings["security"] is True:
                settings["security"] = stack.enter_context(_temporary_keys(settings))
            slurm = stack.enter_context(jobqueue.SLURMCluster(**settings))
        except (TypeError, ValueError, RuntimeError, OSError) as error:
            raise InputError(f"Cannot set up the SLURM cluster: {error}") from error
        client, options = stack.enter_context(Client(slurm)), slurm.new_spec["options"]
        address = slurm.scheduler.contact_address or slurm.scheduler.address
        queue = WorkerJobs(lambda name: slurm.job_cls(address, name=name, **options), jobs)
        stack.callback(queue.cancel)
        queue.fill()
        Watch.of(client).tend = queue.tend
        yield


def _python() -> dict[str, str]:
    """Keep workers from importing the folder that they start in, unless the client did so."""
    configured = dask.config.get("jobqueue.slurm.python", None)
    runs_from_here = Path(installed_code()[2]).parent.resolve() == Path.cwd().resolve()
    return {} if configured or runs_from_here else {"python": f"{sys.executable} -P"}


@contextmanager
def _temporary_keys(settings: dict[str, Any]) -> Iterator[Any]:
    """dask-jobqueue would leave their removal to the garbage collector, which a signal skips."""
    from os.path import expanduser, expandvars

    from distributed import Security

    extra("cryptography", "hpc")
    shared = settings.get("shared_temp_directory") or dask.config.get(
        "jobqueue.slurm.shared-temp-directory", None
    )
    fresh, home = Security.temporary(), Path(expanduser(expandvars(shared or "."))).resolve()  # noqa: PTH111
    with tempfile.TemporaryDirectory(prefix=".dask-cgp-keys-", dir=home) as folder:
        cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
        cert.write_text(fresh.tls_ca_file)
        key.touch(0o600)
        key.write_text(fresh.tls_worker_key)
        files = {
            f"tls_{role}_{kind}": str(file)
            for role in ("client", "scheduler", "worker")
            for kind, file in (("cert", cert), ("key", key))
        }
        yield Security(require_encryption=True, tls_ca_file=str(cert), **files)


class WorkerJobs:
    """Keeps a number of worker jobs in the queue or running."""

    def __init__(self, job_named: Callable[[str], Any], wanted: int) -> None:
        self._job_named, self._wanted, self._numbers = job_named, wanted, count()
        self._jobs: dict[str, Any] = {}  # by SLURM's number
        self._joined: set[str] = set()
        self._failed_starts, self._asked = 0, time.monotonic()

    def fill(self) -> None:
        """Submit jobs until there are enough. A refusal is an error if it leaves none."""
        while len(self._jobs) < self._wanted:
            job = self._job_named(f"cgp-{next(self._numbers)}")
            with job.job_file() as script:
                done = _command("sbatch", script)
            if done.returncode == 0 and (number := re.search(r"\d+", done.stdout)):
                self._jobs[number[0]] = job
                continue
            refusal = (
                f"SLURM refused a worker job: {' '.join((done.stderr or done.stdout).split())}"
            )
            if not self._jobs:
                if _MAY_PASS.search(refusal):
                    raise ConnectionError(refusal)
                raise InputError(f"{refusal}. Correct [cluster.slurm] in the job file.")
            warn(f"{refusal}. Going on with {len(self._jobs)} of {self._wanted}.")
            self._wanted = len(self._jobs)

    def tend(self, workers: set[str]) -> None:
        """Replace the jobs that have ended, given the names of the workers that are connected."""
        names = {"-".join(worker.split("-")[:2]) for worker in workers}  # Processes add a suffix.
        working = {number for number, job in self._jobs.items() if job.name in names}
        if working - self._joined:
            self._joined, self._failed_starts = self._joined | working, 0
        if len(working) == self._wanted or time.monotonic() - self._asked < ASK_EVERY_SECONDS:
            return
        self._asked = time.monotonic()
        queue = _command("squeue", "--me", "--noheader", "--format=%A")
        if queue.returncode:  # The controller may be back by the next look.
            return
        for number in sorted(self._jobs.keys() - set(queue.stdout.split())):
            self._forget(number)
        self.fill()

    def _forget(self, number: str) -> None:
        job = self._jobs.pop(number)
        if number in self._joined:
            return warn(f"Worker job {number} has ended. Submitting another.")
        self._failed_starts += 1
        ended = f"Worker job {number} ended before its worker joined.{_last_words(job, number)}"
        if self._failed_starts < FAILED_STARTS:
            return warn(f"{ended} Submitting another.")
        if not self._jobs:
            raise ChildProcessError(f"{ended} That makes {self._failed_starts} in a row.")
        self._wanted = len(self._jobs)
        return warn(f"{ended} It is not replaced.")

    def cancel(self) -> None:
        if self._jobs and (done := _command("scancel", *self._jobs)).returncode:
            warn(f"Worker jobs {', '.join(self._jobs)} were not cancelled: {done.stderr.strip()}")


def _last_words(job: Any, number: str) -> str:
    name = f"{job.job_name or 'worker'}-{number}.err"
    log = Path(job.log_directory, name) if job.log_directory else Path(f"slurm-{number}.out")
    with suppress(OSError, IndexError):
        return f" {log} ends: {log.read_text(errors='replace').strip().splitlines()[-1][:300]}"
    return f" It left no {log}: do the compute nodes share that folder?"


def _command(*words: str) -> subprocess.CompletedProcess[str]:
    """Run one of SLURM's commands. One that is absent or hangs counts as failed."""
    try:
        return subprocess.run(words, capture_output=True, text=True, timeout=COMMAND_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(words, 1, "", str(error))
