import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.reference import assert_same_model


def test_fit_then_edges_and_info(cli, data, store, tmp_path):
    result = tmp_path / "result.zarr"
    flags = ["--lags", 2, "--detrend", 1, "--no-standardize", "--lambda1", 0.1]
    fitted = cli("fit", store, result, *flags)
    expected = cgp.fit(data, lags=2, detrend=1, standardize=False, lambda1=0.1)
    assert_same_model(cgp.load(result), expected)
    assert not fitted.stdout
    for part in ("12 of 12 used", "Strongest", "Converged  yes", str(result)):
        assert part in fitted.stderr
    table = pd.read_csv(io.StringIO(cli("edges", result).stdout))
    pd.testing.assert_frame_equal(table, cgp.edges(cgp.load(result)))
    assert table["weight"].abs().is_monotonic_decreasing
    sure = pd.read_csv(io.StringIO(cli("edges", result, "--fdr", 1e-4).stdout))
    assert len(sure) == (table["q_value"] <= 1e-4).sum() < len(table)
    assert "format version 2" in cli("info", result).stdout


def test_what_was_filled_or_set_aside_is_said(cli, data, tmp_path):
    frame = data.to_pandas().assign(flat=1.0)
    frame.iloc[7, 1] = None
    frame.to_csv(tmp_path / "x.csv")
    said = cli("fit", tmp_path / "x.csv", tmp_path / "r").stderr
    assert "Set aside 1 node (flat)" in said
    assert "1 value in b" in said


def test_names_stay_text(cli, data, tmp_path):
    names = ["=1+1", "007", "\x1b[2J", 'say "hi", twice', *"efghijkl"]
    cgp.save(cgp.fit(data.assign_coords(node=names), lags=2), tmp_path / "r")
    table = pd.read_csv(io.StringIO(cli("edges", tmp_path / "r").stdout), dtype=str)
    assert {"'=1+1", "007", 'say "hi", twice'} <= {*table["source"], *table["target"]}
    assert "\x1b" not in cli("info", tmp_path / "r").stdout


def test_convert_keeps_values_and_labels(cli, data, tmp_path):
    data.to_pandas().to_csv(tmp_path / "x.csv")
    cli("convert", tmp_path / "x.csv", tmp_path / "x.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "x.zarr")["x"], data)


def test_simulate_writes_the_series_and_the_truth(cli, tmp_path):
    sizes = ["--graph", "pl", "--nodes", 20, "--steps", 30]
    cli("simulate", tmp_path / "x", *sizes, "--truth", tmp_path / "truth")
    data, truth = cgp.simulate("pl", nodes=20, steps=30)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "x")["x"], data)
    assert_same_model(cgp.load(tmp_path / "truth"), truth)
    assert "simulated" in cli("info", tmp_path / "truth").stdout


@pytest.mark.slow
def test_the_demo_recovers_most_of_the_graph(cli):
    assert int(re.search(r"(\d+)% of the true edges", cli("demo").stdout)[1]) > 80


def test_the_output_is_checked_before_the_work(cli, store, tmp_path, monkeypatch):
    cli("fit", store, tmp_path / "r")
    monkeypatch.setattr(cgp, "fit", pytest.fail)
    assert "--overwrite" in cli("fit", store, tmp_path / "r", code=2).stderr
    for place in (store, store / "inside", tmp_path):
        assert "overlaps" in cli("fit", store, place, "--overwrite", code=2).stderr


def test_edges_says_how_many_pass_and_keeps_the_firm_ones(cli, rng, tmp_path):
    values = rng.standard_normal((600, 8))
    values[1:, [1, 5]] += 0.4 * values[:-1, [0, 4]]
    values[:, 2] = values[:, 0] + 0.01 * values[:, 2]
    names = ["=a", "b", 'é, "c"', *"defgh"]
    with pytest.warns(cgp.FitWarning):
        model = cgp.fit(pd.DataFrame(values * np.arange(1, 9), columns=names), lambda1=0.03)
    cgp.save(model, result := tmp_path / "r")
    counts = [len(cgp.edges(model, **own)) for own in ({}, {"fdr": 0.05}, {"firm": True})]
    assert counts[0] > counts[1] > counts[2] > 0
    said = "{} edges: {} at a false discovery rate of 5% (--fdr 0.05); {} firm".format(*counts)
    assert said in cli("edges", result).stderr
    assert len(cli("edges", result, "--firm").stdout.splitlines()) == 1 + counts[2]
    table = pd.read_csv(io.StringIO(cli("edges", result, "--details", "--sort=strength").stdout))
    expected = cgp.edges(model, details=True, sort="strength")
    assert table["strength"].tolist() == pytest.approx(expected["strength"].tolist())
    assert table["stand_ins"].map(json.loads).map(tuple).tolist() == expected["stand_ins"].tolist()
