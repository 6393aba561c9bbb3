import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.analysis.gaussian import chain

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
JOB = """
[input]
url = "series.zarr"
[window]
last = 600
[model]
lags = 1
factors = 0
[output]
url = "nightly"
keep = 1
[anomalies]
rate = 0.0001
[forecast]
steps = 3
"""


@pytest.fixture
def series(rng, tmp_path):
    coords = {
        "time": pd.date_range("2024-01-01", periods=700, freq="h"),
        "node": ["a", "b", "=c", "d"],
    }
    data = xr.DataArray(chain(rng, 700), coords, name="x")
    data[650:660, 0], data[680:, 3] = 12.0, np.nan
    data[:620].to_zarr(tmp_path / "series.zarr", zarr_format=2)
    (tmp_path / "job.toml").write_text(JOB)
    return data


def test_new_steps_are_judged_by_the_last_model_and_products_come_with_the_result(
    series, tmp_path, cli
):
    first = cgp.run(tmp_path / "job.toml")
    assert first["incidents"] is None
    assert any("no earlier model" in note for note in first["notes"])
    series[620:].to_zarr(tmp_path / "series.zarr", append_dim="time")
    (tmp_path / "job.toml").write_text(JOB + "[report]")
    printed = cli("run", tmp_path / "job.toml")
    summary = json.loads(printed.stdout)
    assert summary["steps_checked"] == 80
    assert [(own["start"], own["origin"], own["kind"]) for own in summary["incidents"]] == [
        ("2024-01-28T02:00:00", "a", "stuck"),
        ("2024-01-29T08:00:00", "d", "dead"),
    ]
    assert "dead at d" in printed.stderr
    assert all(own["cause"] == "beyond chance" for own in summary["changes"]["largest"])

    published = pd.read_csv(summary["forecast"])
    expected = cgp.forecast(cgp.load(tmp_path / "nightly"), series[100:], steps=3)
    np.testing.assert_allclose(published["mean"], expected["mean"].values.ravel())
    assert published["node"][2] == "'=c"
    assert "<html" in Path(summary["report"]).read_text(encoding="utf-8")
    assert not Path(first["forecast"]).parent.exists()


def test_asking_for_a_product_is_new_work_and_one_that_fails_stops_nothing(series, tmp_path):
    pd.DataFrame({"rain": np.cos(np.arange(620) ** 2)}, series["time"][:620]).to_csv(
        tmp_path / "rain.csv"
    )
    job = {
        "input": {"url": tmp_path / "series.zarr", "exog": tmp_path / "rain.csv"},
        "model": {"lags": 1, "factors": 0},
        "output": {"url": tmp_path / "nightly"},
    }
    assert not cgp.run(job).keys() & {"forecast", "incidents"}
    summary = cgp.run(asking := job | {"forecast": {}, "anomalies": {}})
    assert (summary["status"], summary["forecast"], summary["incidents"]) == ("published", None, [])
    assert any("No forecast could be made: exog is too short" in own for own in summary["notes"])
    assert not any("no effect" in own for own in summary["notes"])
    assert cgp.run(asking)["status"] == "unchanged"
    with pytest.raises(cgp.InputError, match=r"\[forecast\] has no key 'step'"):
        cgp.run(job | {"forecast": {"step": 3}})
