import json
import shutil

import pytest

import dask_cgp as cgp
from tests.job_files import job
from tests.option_sets import LASSO
from tests.paths import SAMPLES
from tests.scheduled.updates import write


def test_the_sample_of_a_jobs_output_opens_and_carries_on(tmp_path, store):
    shutil.unpack_archive(SAMPLES / "job-format-1.zip", root := tmp_path / "out")
    latest = cgp.load(root)
    assert latest.attrs["steps"] == 199
    assert cgp.edges(latest).loc[0, ["source", "target"]].tolist() == ["rain", "river"]
    summary = cgp.run({"input": {"url": store}, "model": {"lags": 2}, "output": {"url": root}})
    assert summary["changes"]["vanished"] == 1
    assert cgp.load(root).sizes["node"] == 12
    assert len([cgp.load(result) for result in (root / "results").iterdir()]) == 3


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_nothing_new_does_nothing(cli, data, tmp_path):
    write(data, tmp_path / "x")
    (tmp_path / "job.toml").write_text(
        '[input]\nurl = "x"\n[model]\nlags = 2\n[output]\nurl = "out"'
    )
    cli("run", tmp_path / "job.toml")
    before = sorted(tmp_path.rglob("*"))
    again = cli("run", tmp_path / "job.toml", "--json-logs")
    assert json.loads(again.stdout)["status"] == "unchanged"
    assert "nothing was done" in json.loads(again.stderr)["message"]
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("form", ["netcdf", "parquet"])
def test_a_glob_is_new_only_when_its_files_are(data, tmp_path, form):
    def put(number, sign=1):
        part = sign * data[100 * number : 100 * number + 100]
        getattr(part if form == "netcdf" else part.to_pandas(), f"to_{form}")(tmp_path / "new")
        (tmp_path / "new").replace(tmp_path / f"{number}.{form}")

    def statuses():
        return [cgp.run(job(tmp_path, f"*.{form}"))["status"] for _ in "12"]

    put(0), put(1)
    for change in (int, lambda: put(2), lambda: put(1, -1), (tmp_path / f"2.{form}").unlink):
        change()
        assert statuses() == ["published", "unchanged"]


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
@pytest.mark.parametrize("linked", ["x", "x/c", "x/c/2", "x/c/2/0"])
def test_links_in_a_store_are_followed(data, tmp_path, linked):
    data.chunk(time=64).to_zarr(store := tmp_path / "s", zarr_format=3)
    (store / linked).rename(tmp_path / "elsewhere")
    (store / linked).symlink_to(tmp_path / "elsewhere")
    (store / "x/loop").symlink_to(store / "x")
    summary = cgp.run(job(tmp_path, "s"))
    assert (summary["steps"], summary["notes"]) == (398, [])
    assert cgp.run(job(tmp_path, "s"))["status"] == "unchanged"
    (store / "x/c/2/0").write_bytes((store / "x/c/1/0").read_bytes())
    assert cgp.run(job(tmp_path, "s"))["reason"] == "earlier values changed"
    (store / "x/c/2/0").resolve().unlink()
    with pytest.warns(cgp.FitWarning, match="1 chunk of 7|Skipped 64"):
        assert cgp.fit(store, **LASSO).attrs["steps"] == 398 - 66


@pytest.mark.parametrize("source", ["in", "in/*.csv"])
def test_a_change_behind_a_link_to_a_table_is_seen(data, tmp_path, source):
    (tmp_path / "in").mkdir()
    data[:200].to_pandas().to_csv(tmp_path / "in/1.csv")
    (table := data[200:].to_pandas()).to_csv(tmp_path / "2.csv")
    (tmp_path / "in/2.csv").symlink_to(tmp_path / "2.csv")
    assert [cgp.run(job(tmp_path, source))["status"] for _ in "12"] == ["published", "unchanged"]
    table.iloc[::-1].set_axis(table.index).to_csv(tmp_path / "2.csv")  # Of the same size.
    assert cgp.run(job(tmp_path, source))["status"] == "published"
