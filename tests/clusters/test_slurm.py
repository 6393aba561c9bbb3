"""`deploy/slurm.sbatch` and its job file, as they are written, on a real SLURM."""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import pytest

import dask_cgp as cgp
from dask_cgp.clusters import slurm as slurm_module
from dask_cgp.clusters.slurm import WorkerJobs, slurm_cluster
from tests.clusters import wait_for
from tests.paths import ROOT
from tests.reference import assert_same_model
from tests.slurm import running_slurm

EXAMPLE = ROOT / "jobs/examples/slurm.toml"


@pytest.fixture(scope="module")
def real_slurm():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # Other users need its socket, and pytest's folders are closed.
        with running_slurm(Path(folder)) as running:
            yield running


@pytest.fixture
def slurm(real_slurm):
    yield real_slurm
    real_slurm("scancel", "--me")
    real_slurm("scancel", "--name=dask-worker")


class Submitted:
    """A job, submitted from a folder in which other code goes by the package's name."""

    def __init__(self, slurm, scratch, edits=None):
        text = EXAMPLE.read_text()
        for old, new in (edits or {}).items():
            assert old in text
            text = text.replace(old, new)
        (scratch / "job.toml").write_text(text)
        (scratch / "dask_cgp").mkdir(exist_ok=True)
        (scratch / "dask_cgp/__init__.py").write_text('__version__ = "0.0.1"')
        script = ROOT / "deploy/slurm.sbatch"
        self.slurm, self.scratch = slurm, scratch
        self.number = slurm(
            "sbatch", "--parsable", script, "job.toml", cwd=scratch, SCRATCH=scratch
        )

    @property
    def log(self):
        file = self.scratch / f"slurm-{self.number}.out"
        return file.read_text() if file.exists() else ""

    def exit_code(self, seconds=200):
        def ended():
            about = self.slurm("scontrol", "show", "job", self.number)
            return re.search(r"(?s)JobState=(?:COMPLETED|FAILED|CANCELLED).*?ExitCode=(\d+)", about)

        code = int(wait_for(ended, seconds, every=0.3)[1])
        assert not self.slurm.workers()
        assert not list(self.scratch.glob(".dask-*"))
        assert "Traceback" not in self.log
        return code

    def wait_for_rows(self):
        wait_for(lambda: list(self.scratch.glob("checkpoint/*/rows-*.npz")), 200)


@pytest.fixture
def scratch(big_store, tmp_path):
    (tmp_path / "series.zarr").symlink_to(big_store)
    return tmp_path


@pytest.mark.slow
def test_the_example_runs_as_written(slurm, store, data):
    job = Submitted(slurm, store.parent)
    assert job.exit_code() == 0, job.log
    assert_same_model(cgp.load(store.parent / "graphs"), cgp.fit(data, lags=3))
    logs = [log.read_text() for log in store.parent.glob("logs/*.err")]
    assert len(logs) == 2
    assert any("Registered to:" in log and "tls://" in log for log in logs)


@pytest.mark.slow
def test_a_refused_submission_fails_at_once_with_its_message(slurm, scratch):
    job = Submitted(slurm, scratch, {"jobs = 2": 'jobs = 2\nqueue = "nowhere"'})
    assert job.exit_code(60) == 2
    assert "Invalid partition name" in json.loads(job.log.splitlines()[-1])["message"]


@pytest.mark.slow
def test_cancelled_worker_jobs_are_replaced(slurm, scratch, big_store):
    job = Submitted(slurm, scratch, {"jobs = 2": "jobs = 1"})
    job.wait_for_rows()
    (first,) = slurm.workers()
    slurm("scancel", first)
    assert job.exit_code() == 0, job.log
    assert "Every worker is gone" in job.log
    assert f"Worker job {first} has ended. Submitting another." in job.log
    assert_same_model(cgp.load(scratch / "graphs"), cgp.fit(big_store, lags=3), atol=1e-4)


@pytest.mark.slow
def test_sigterm_leaves_no_key_and_no_worker_job(slurm, scratch):
    job = Submitted(slurm, scratch, {"jobs = 2": 'jobs = 2\njob_extra_directives = ["--hold"]'})
    wait_for(lambda: len(slurm.workers()) == 2, every=0.3)
    (key,) = scratch.glob(".dask-*/key.pem")
    assert key.stat().st_mode & 0o077 == key.parent.stat().st_mode & 0o077 == 0
    slurm("scancel", "--batch", "--signal=TERM", job.number)
    assert job.exit_code(60) == 143


HELD = {"cores": 1, "memory": "1GiB", "job_extra_directives": ["--hold"]}


@pytest.fixture
def ordinary_user(slurm, monkeypatch, tmp_path):
    """Root would see hidden partitions without asking."""
    for name, value in slurm.as_ordinary_user(tmp_path).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(slurm_module, "ASK_EVERY_SECONDS", 0)
    monkeypatch.setattr(slurm_module, "COMMAND_SECONDS", 10)


def submitted(wanted, **settings):
    from dask_jobqueue.slurm import SLURMJob

    jobs = WorkerJobs(lambda name: SLURMJob("tcp://127.0.0.1:1", name, **HELD | settings), wanted)
    jobs.fill()
    return jobs


@pytest.mark.slow
@pytest.mark.usefixtures("ordinary_user")
@pytest.mark.parametrize(
    "setting",
    [
        "SBATCH_PARTITION=unlisted",
        "SQUEUE_STATES=RUNNING",
        "SQUEUE_PARTITION=unlisted",
        "SQUEUE_NAMES=other",
        "SCANCEL_STATE=RUNNING",
        "SCANCEL_PARTITION=unlisted",
        "SCANCEL_NAME=other",
        "SBATCH_WAIT=1",
        "SBATCH_ARRAY_INX=1-3",
    ],
)
def test_a_waiting_job_is_kept_and_then_cancelled_whatever_the_shell_sets(
    slurm, monkeypatch, setting
):
    monkeypatch.setenv(*setting.split("="))
    jobs = submitted(1)
    jobs.tend(set())  # It would warn of a job that it took for ended.
    assert len(slurm("squeue", "--array", "--noheader", "--states=PENDING").splitlines()) == 1
    jobs.cancel()
    assert not slurm.workers()


@pytest.mark.slow
@pytest.mark.usefixtures("ordinary_user")
def test_the_shell_may_choose_a_partition_but_not_the_logs(slurm, monkeypatch, tmp_path):
    for name, value in {"PARTITION": "unlisted", "OUTPUT": "other", "ERROR": "other"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    submitted(1, log_directory=str(tmp_path))
    about = slurm("scontrol", "show", "job", *slurm.workers())
    assert "Partition=unlisted" in about
    assert f"StdErr={tmp_path}/dask-worker-" in about
    assert f"StdOut={tmp_path}/dask-worker-" in about


@pytest.mark.slow
@pytest.mark.usefixtures("ordinary_user")
def test_the_jobs_of_n_workers_are_cancelled_like_the_others(slurm, monkeypatch):
    monkeypatch.setenv("SCANCEL_STATE", "RUNNING")
    local = {"security": None, "scheduler_options": {"host": "127.0.0.1"}}
    with slurm_cluster(1, HELD | local | {"cores": 2, "n_workers": 3}):
        wait_for(lambda: len(slurm.workers()) == 3, 10)
    assert not slurm.workers()


def test_n_workers_must_be_a_count():
    with pytest.raises(cgp.InputError, match="n_workers"), slurm_cluster(1, {"n_workers": "two"}):
        pass


class Queue:
    """SLURM's answers that are too slow to wait for, or too hard to bring about."""

    def __init__(self, monkeypatch, folder, limit=99):
        self.waiting, self.submitted, self.limit, self.answers = [], 0, limit, True
        self.folder = folder
        monkeypatch.setattr(slurm_module, "_command", self.answer)
        monkeypatch.setattr(slurm_module, "ASK_EVERY_SECONDS", 0)

    def answer(self, program, *_):
        if program == "squeue":
            return subprocess.CompletedProcess([], int(not self.answers), "\n".join(self.waiting))
        if len(self.waiting) >= self.limit:
            return subprocess.CompletedProcess([], 1, "", "sbatch: QOSMaxSubmitJobPerUserLimit")
        self.submitted += 1
        self.waiting.append(str(self.submitted))
        return subprocess.CompletedProcess([], 0, f"Submitted batch job {self.submitted}")

    def jobs(self, wanted):
        return submitted(wanted, cores=2, log_directory=str(self.folder))


def test_jobs_that_never_start_a_worker_are_not_submitted_for_ever(monkeypatch, tmp_path):
    queue = Queue(monkeypatch, tmp_path)
    jobs = queue.jobs(1)
    (tmp_path / "dask-worker-3.err").write_text("Starting\nNo module named distributed\n")
    for _ in range(2):
        queue.waiting.clear()
        with pytest.warns(cgp.FitWarning, match="ended before its worker joined. It left no"):
            jobs.tend(set())
    queue.waiting.clear()
    with pytest.raises(ChildProcessError, match=r"No module named distributed.*3 in a row"):
        jobs.tend(set())
    assert queue.submitted == 3


def test_only_jobs_that_have_left_the_queue_are_replaced(monkeypatch, tmp_path):
    queue = Queue(monkeypatch, tmp_path)
    jobs = queue.jobs(2)
    jobs.tend({"cgp-0-0", "cgp-0-1", "cgp-1-0"})
    jobs.tend(set())  # Both were pre-empted, and wait again.
    queue.waiting, queue.answers = ["2"], False
    jobs.tend(set())
    assert queue.submitted == 2
    queue.answers = True
    with pytest.warns(cgp.FitWarning, match="job 1 has ended"):
        jobs.tend(set())
    assert queue.waiting == ["2", "3"]


def test_a_limit_on_submissions_is_an_error_only_if_it_leaves_no_job(monkeypatch, tmp_path):
    with pytest.warns(cgp.FitWarning, match="QOSMax.*Going on with 2 of 5"):
        Queue(monkeypatch, tmp_path, limit=2).jobs(5)
    with pytest.raises(ConnectionError, match="QOSMax"):
        Queue(monkeypatch, tmp_path, limit=0).jobs(5)


@pytest.mark.parametrize("reply", ["Submitted batch job 7 on cluster {}\n", "7;{}\n"])
def test_a_job_is_followed_to_the_cluster_that_took_it(monkeypatch, reply):
    """Each cluster counts for itself, so the local job 7 is somebody's other work."""
    queues, takers = {"": ["7"], "east": [], "west": []}, ["east", "west", "east"]

    def answer(program, *words):
        named = (word.partition("=")[2] for word in words if word.startswith("--clusters="))
        cluster = takers.pop(0) if program == "sbatch" else next(named, "")
        if program == "sbatch":
            queues[cluster].append("7")
            return subprocess.CompletedProcess([], 0, reply.format(cluster))
        if program == "scancel":
            queues[cluster] = [number for number in queues[cluster] if number not in words]
        return subprocess.CompletedProcess([], 0, "\n".join(queues[cluster]))

    monkeypatch.setattr(slurm_module, "_command", answer)
    monkeypatch.setattr(slurm_module, "ASK_EVERY_SECONDS", 0)
    jobs = submitted(2)
    jobs.tend(set())
    assert queues == {"": ["7"], "east": ["7"], "west": ["7"]}
    queues["east"].clear()
    with pytest.warns(cgp.FitWarning, match="job 7 on east ended"):
        jobs.tend(set())
    jobs.cancel()
    assert queues == {"": ["7"], "east": [], "west": []}
