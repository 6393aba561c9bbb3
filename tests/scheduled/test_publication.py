import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.io import pointers
from dask_cgp.io.locations import Location
from dask_cgp.scheduled import publication, running
from tests.job_files import spec, toml


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_job_killed_at_each_step_of_publication(s3, data, tmp_path):
    cgp.convert(data[:300], "s3://graphs/x")
    cgp.run(spec())
    cgp.convert(data, "s3://graphs/x", overwrite=True)
    command = [sys.executable, "-m", "dask_cgp", "run", toml(tmp_path / "job.toml", spec(keep=1))]
    steps = [
        ("PUT", "/weight/0"),
        ("PUT", ".zmetadata"),
        ("PUT", "/state/"),
        ("PUT", "/pointers/"),
        ("DELETE", "/results/"),
    ]
    seen = []
    for step in steps:
        job = subprocess.Popen(command)

        def kill(method, path, job=job, step=step):
            if job.poll() is None and not (method == step[0] and step[1] in path):
                return None
            job.kill()
            return 500

        s3.before = kill
        assert job.wait(60) == -9
        s3.before = None
        seen.append(cgp.load("s3://graphs/out").attrs["steps"])
    assert seen == [298] * 4 + [398]


@pytest.mark.slow
@pytest.mark.parametrize("remote", [True, False])
def test_a_slow_run_cannot_move_the_pointer_backwards(s3, data, tmp_path, monkeypatch, remote):
    job = spec("s3://graphs/out" if remote else str(tmp_path / "out"), str(tmp_path / "x"))
    cgp.convert(data[:300], tmp_path / "x")
    fit_window = running.fit_window

    def overtaken(*arguments):
        outcome = fit_window(*arguments)
        monkeypatch.setattr(running, "fit_window", fit_window)
        cgp.convert(data, tmp_path / "x", overwrite=True)
        assert cgp.run(job)["status"] == "published"
        return outcome

    monkeypatch.setattr(running, "fit_window", overtaken)
    assert cgp.run(job)["status"] == "superseded"
    assert cgp.load(job["output"]["url"]).attrs["steps"] == 398
    assert (
        len(
            {
                name.partition("/")[0]
                for name in Location.of(job["output"]["url"]).inner("results").files()
            }
        )
        == 1
    )


@pytest.mark.slow
def test_racing_runs_each_take_their_own_number(s3, model):
    root = Location.of("s3://graphs/out")
    racers = [publication.Publication.open(root, []) for _ in range(4)]

    def publish(end):
        return racers[end].publish(publication.Outcome(model, None, None, None, end), str(end), 0.0)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(publish, range(4)))
    ends = [pointers.read(root, number).data_end for number in pointers.numbers(root)]
    assert all(earlier < later for earlier, later in itertools.pairwise(ends))
    assert ends[-1] == 3
    xr.testing.assert_identical(cgp.load(root), model)


def test_retention_is_opt_in_and_spares_what_is_not_ours(store, tmp_path):
    def run(last, **output):
        return cgp.run(
            spec(str(tmp_path / "out"), str(store), **output) | {"window": {"last": last}}
        )

    runs = [run(last)["run"] for last in (100, 110, 120)]
    (tmp_path / "out/results/notes.txt").write_text("mine")
    (tmp_path / f"out/results/{runs[0]}.zarr/figure.png").write_text("mine")
    assert run(130, keep=2)["removed"] == [runs[1]]
    assert len(list((tmp_path / "out/results").iterdir())) == 4
    with pytest.raises(cgp.InputError, match="not a job's output"):
        cgp.run(spec(str(tmp_path / "out/results"), str(store)))
