"""A cluster of SLURM jobs. dask-jobqueue writes their script; here they are kept running."""

import logging
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import dask

from dask_cgp.engine.workers import Watch, installed_code
from dask_cgp.errors import InputError, extra, warn

# While workers are missing, the queue is asked at most this often: a controller serves many users.
ASK_EVERY_SECONDS = 10.0
COMMAND_SECONDS = 120
# After so many jobs in a row that end before their worker joins, the fault is in the set-up.
FAILED_STARTS = 3
_MAY_PASS = re.compile(r"unable to contact|timed out|temporarily|try again|submit\w* ?limit", re.I)
_SUBMITTED = re.compile(r"(\d+)(?:(?:;| on cluster )(\S+))?")
# SLURM reads options from the environment too. These would hide our jobs from squeue and scancel,
# make sbatch wait or submit arrays, or move the logs. Others, such as a site's account, must pass.
_NOT_FOR_US = re.compile(r"SQUEUE_.*|SCANCEL_.*|SBATCH_(WAIT|ARRAY_INX|OUTPUT|ERROR)")
# Alone, squeue omits hidden partitions, and jobs that another member of a federation has started.
_LIST_JOBS = "squeue", "--me", "--all", "--federation", "--noheader", "--format=%A"


@contextmanager
def slurm_cluster(jobs: int, settings: dict[str, Any]) -> Iterator[None]:
    """Submit worker jobs, and cancel them on leaving. `settings` are dask-jobqueue's."""
    from distributed import Client

    jobqueue = extra("dask_jobqueue", "hpc")
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {"security": True, "silence_logs": logging.CRITICAL, **_python(), **settings}
    settings["scheduler_options"] = scheduler | settings.get("scheduler_options", {})
    # dask-jobqueue would run sbatch and scancel for these itself, with every variable.
    more_workers = settings.pop("n_workers", 0)
    if not isinstance(more_workers, int | float) or more_workers < 0:
        raise InputError(f"n_workers in [cluster.slurm] must be a count, not {more_workers!r}.")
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
        if more_workers:
            jobs += math.ceil(more_workers / slurm.job_cls(address, **options).worker_processes)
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
    from distributed import Security

    extra("cryptography", "hpc")
    shared = settings.get("shared_temp_directory") or dask.config.get(
        "jobqueue.slurm.shared-temp-directory", None
    )
    fresh, home = (
        Security.temporary(),
        Path(os.path.expandvars(shared or ".")).expanduser().resolve(),
    )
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


class _JobId(NamedTuple):
    """Each cluster of a site numbers its own jobs."""

    number: str
    cluster: str  # empty for the local one

    def __str__(self) -> str:
        return f"{self.number} on {self.cluster}" if self.cluster else self.number


def _by_cluster(jobs: Collection[_JobId]) -> Iterator[tuple[list[str], list[_JobId]]]:
    """Yield the flags that address each cluster, and its jobs."""
    for cluster in sorted({job.cluster for job in jobs}):
        own = [job for job in jobs if job.cluster == cluster]
        yield [f"--clusters={cluster}"] if cluster else [], own


class WorkerJobs:
    """Keeps a number of worker jobs in the queue or running."""

    def __init__(self, job_named: Callable[[str], Any], wanted: int) -> None:
        self._job_named, self._wanted, self._numbers = job_named, wanted, count()
        self._jobs: dict[_JobId, Any] = {}
        self._joined: set[_JobId] = set()
        self._failed_starts, self._asked = 0, time.monotonic()

    def fill(self) -> None:
        """Submit jobs until there are enough. A refusal is an error if it leaves none."""
        while len(self._jobs) < self._wanted:
            job = self._job_named(f"cgp-{next(self._numbers)}")
            with job.job_file() as script:
                done = _command("sbatch", script)
            if done.returncode == 0 and (found := _SUBMITTED.search(done.stdout)):
                self._jobs[_JobId(*found.groups(""))] = job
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
        working = {key for key, job in self._jobs.items() if job.name in names}
        if working - self._joined:
            self._joined, self._failed_starts = self._joined | working, 0
        if len(working) == self._wanted or time.monotonic() - self._asked < ASK_EVERY_SECONDS:
            return
        self._asked = time.monotonic()
        ended = []
        for flags, own in _by_cluster(self._jobs):
            queue = _command(*_LIST_JOBS, *flags)
            if queue.returncode:  # The controller may be back by the next look.
                return
            listed = set(queue.stdout.split())
            ended += [key for key in own if key.number not in listed]
        for key in ended:
            self._forget(key)
        self.fill()

    def _forget(self, key: _JobId) -> None:
        job = self._jobs.pop(key)
        if key in self._joined:
            return warn(f"Worker job {key} has ended. Submitting another.")
        self._failed_starts += 1
        ended = f"Worker job {key} ended before its worker joined.{_last_words(job, key.number)}"
        if self._failed_starts < FAILED_STARTS:
            return warn(f"{ended} Submitting another.")
        if not self._jobs:
            raise ChildProcessError(f"{ended} That makes {self._failed_starts} in a row.")
        self._wanted = len(self._jobs)
        return warn(f"{ended} It is not replaced.")

    def cancel(self) -> None:
        for flags, own in _by_cluster(self._jobs):
            if (done := _command("scancel", *flags, *(key.number for key in own))).returncode:
                names = ", ".join(map(str, own))
                warn(f"Worker jobs {names} were not cancelled: {done.stderr.strip()}")


def _last_words(job: Any, number: str) -> str:
    name = f"{job.job_name or 'worker'}-{number}.err"
    log = Path(job.log_directory, name) if job.log_directory else Path(f"slurm-{number}.out")
    with suppress(OSError, IndexError):
        return f" {log} ends: {log.read_text(errors='replace').strip().splitlines()[-1][:300]}"
    return f" It left no {log}: do the compute nodes share that folder?"


def _command(*words: str) -> subprocess.CompletedProcess[str]:
    """Run one of SLURM's commands. One that is absent or hangs counts as failed."""
    kept = {name: value for name, value in os.environ.items() if not _NOT_FOR_US.fullmatch(name)}
    try:
        return subprocess.run(
            words, env=kept, capture_output=True, text=True, timeout=COMMAND_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(words, 1, "", str(error))
