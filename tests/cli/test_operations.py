import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp import plot
from tests.analysis.gaussian import chain

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder, days = tmp_path_factory.mktemp("operations"), pd.date_range("2020-01-01", periods=700)
    table = pd.DataFrame(chain(np.random.default_rng(0), 700), days, ["a, $x$", "b", "c", "d"])
    cgp.save(model := cgp.fit(table[:600], lags=1, factors=0), folder / "result.zarr")
    table.iloc[650:652, :2] += 20 * np.array([[1, 0], [0.5, 0.8]])
    table.iloc[652:655, :3] += 20 * np.outer([1, 0.5, 0.25], [0.25, 0.4, 0.64])
    table.iloc[620:622, 3] = np.nan
    table.to_csv(folder / "new.csv")
    return model, table, [str(folder / "result.zarr"), str(folder / "new.csv")]


def printed(cli, *arguments):
    return pd.read_csv(io.StringIO(cli(*arguments).stdout))


def test_incidents_and_their_causes_are_printed_and_drawn(case, cli):
    model, table, files = case
    listed = printed(cli, "anomalies", *files, "--start", "2021-09-01", "--rate", "0.0001")
    assert [json.loads(own) for own in listed["nodes"]] == [["a, $x$"]]
    causes = printed(cli, "root-causes", *files, "--start", listed["start"][0], "--top", "1")
    assert json.loads(causes["reached"].item()) == ["b", "c"]

    ax = plot.root_causes(cgp.root_causes(model, table, start=listed["start"][0]))
    assert "a, \\$x\\$ → b → c" in [own.get_text() for own in ax.get_yticklabels()]
    found = cgp.anomalies(model, table, rate=1e-4)
    assert [plot.anomalies(own).get_title() for own in (found, found[:0])] == [
        "1 incident",
        "0 incidents",
    ]


def test_fills_are_printed_stored_and_drawn(case, cli, tmp_path):
    model, table, files = case
    bands = cgp.fill_gaps(model, table)
    np.testing.assert_allclose(
        printed(cli, "fill-gaps", *files)["upper"], bands["upper"][620:622, 3]
    )
    cli("fill-gaps", *files, "--output", tmp_path / "filled.zarr")
    np.testing.assert_allclose(xr.open_dataarray(tmp_path / "filled.zarr"), bands["mean"])
    seen, filled = (line.get_ydata() for line in plot.filled(bands, node="d").lines)
    assert (np.isnan(seen).sum(), np.isfinite(filled).sum()) == (2, 4)


def test_forecasts_take_known_and_held_values(case, cli, tmp_path):
    model, table, files = case
    (tmp_path / "known.csv").write_text("date,d\n2021-12-02,3\n")
    said = "--given", str(tmp_path / "known.csv"), "--hold", "a, $x$=1,2", "--hold", "c=5"
    found = printed(cli, "forecast", *files, "--steps", "2", *said)
    expected = cgp.forecast(
        model, table, steps=2, given={"d": [np.nan, 3]}, hold={"a, $x$": [1, 2], "c": 5}
    )
    np.testing.assert_allclose(found["mean"], expected["mean"].values.ravel())
    assert "NODE=2.5" in cli("forecast", *files, "--hold", "c=high", code=2).stderr
