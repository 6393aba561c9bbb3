import json
import shutil

import pytest

import dask_cgp as cgp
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
