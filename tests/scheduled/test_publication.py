import itertools
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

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
        outcome = publication.Outcome(model, None, None, None, end)
        return racers[end].publish(outcome, {}, str(end), 0.0)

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


@pytest.mark.parametrize("on_the_web", [False, True])
def test_of_two_runs_on_the_same_data_one_publishes(store, web, tmp_path, monkeypatch, on_the_web):
    job = spec(
        str(tmp_path / "out"), f"{web.url}/series.zarr" if on_the_web else str(store), keep=2
    )
    earlier = cgp.run(job | {"window": {"last": 100}})["run"]
    fit_window, winners = running.fit_window, []

    def overtaken(*arguments):
        monkeypatch.setattr(running, "fit_window", fit_window)
        with monkeypatch.context() as patch:  # The other run began first.
            patch.setattr(running, "time", SimpleNamespace(time=lambda: 0.0))
            winners.append(cgp.run(job)["run"])
        return fit_window(*arguments)

    monkeypatch.setattr(running, "fit_window", overtaken)
    assert cgp.run(job)["status"] == "superseded"
    assert {path.stem for path in (tmp_path / "out/results").iterdir()} == {earlier, *winners}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_a_refused_delete_is_a_note(s3, store, cli, tmp_path):
    def run(last):
        job = spec(source=str(store), keep=1) | {"window": {"last": last}}
        return json.loads(cli("run", toml(tmp_path / "job.toml", job)).stdout)

    first = run(100)["run"]
    s3.before = lambda method, _: 403 * (method in ("DELETE", "POST"))
    second, summary = run(110)["run"], run(120)
    assert (summary["status"], summary["removed"]) == ("published", [])
    state, results = summary["notes"]
    assert f"state/{second}.npz could not be removed" in state
    assert "was refused" in results
    assert "1 more run" in results
    assert json.loads(s3.fs.cat(f"graphs/out/summaries/{summary['run']}.json")) == summary
    s3.before = lambda _, path: 403 * ("/summaries/" in path)
    last = run(130)
    assert {*last["removed"]} == {first, second, summary["run"]}
    assert "summary could not be stored" in last["notes"][0]
