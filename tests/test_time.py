"""Time axes, and preparation that follows time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.engine import series
from tests.reference import assert_same_model

OPTIONS = {"lags": 2, "method": "lasso_var", "lambda1": 0.05, "tol": 1e-9}
HOURS = pd.date_range("2021-10-25", periods=400, freq="h", tz="Europe/Berlin")


@pytest.fixture
def expected(data):
    return cgp.fit(data, **OPTIONS)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("1990", periods=400, freq="ME"),
        pd.period_range("1900", periods=400, freq="Q"),
        pd.bdate_range("2020", periods=404).delete([20, 90, 91, 200]),
        pd.bdate_range("2020", periods=400, tz="Asia/Tokyo"),
        pd.date_range("2020", periods=400, tz="America/New_York"),
        HOURS,
        HOURS.tz_localize(None),
        pd.date_range("2021-03-20", periods=400, freq="h", tz="Europe/Berlin").tz_localize(None),
        pd.Index(pd.date_range("1990", periods=400, freq="MS").strftime("%Y%m").astype(int)),
        pd.Index(np.arange(400) * 0.1),
    ],
)
def test_regular_calendars_draw_no_warning(data, expected, times):
    assert_same_model(cgp.fit(data.to_pandas().set_axis(times.rename("time")), **OPTIONS), expected)


@pytest.mark.parametrize("order", [np.arange(400)[::-1], np.random.default_rng(0).permutation(400)])
def test_unsorted_steps_are_sorted_and_put_back(data, expected, order):
    with pytest.warns(cgp.FitWarning, match="sorted"):
        assert_same_model(cgp.fit(data[order].chunk(time=90), **OPTIONS), expected)
    with pytest.warns(cgp.FitWarning, match="sorted"):
        predicted = cgp.predict(expected, data[order])
    xr.testing.assert_allclose(predicted, cgp.predict(expected, data)[order])


def test_a_gap_splits_the_series_but_not_its_trend(data, small_blocks):
    data = data + np.arange(400)[:, None] / 10
    kept = np.r_[:100, 101:200, 260:400]
    with pytest.warns(cgp.FitWarning, match="2 gaps, after 2020-04-09"):
        model = cgp.fit(data[kept], detrend=1, **OPTIONS)
    with pytest.warns(cgp.FitWarning, match="Skipped 61"):
        holey = cgp.fit(data[kept].reindex_like(data), detrend=1, missing="split", **OPTIONS)
    assert_same_model(model, holey)
    assert (model.attrs["steps"], model.attrs["runs"]) == (339 - 6, 1)


def test_uneven_steps_draw_a_warning(data, rng):
    with pytest.warns(cgp.FitWarning, match="unevenly"):
        cgp.fit(data.assign_coords(time=rng.uniform(0.2, 2, 400).cumsum()), **OPTIONS)


def test_a_restart_or_a_column_marks_runs(data):
    runs = np.split(data.values, [150, 230])
    frame = pd.concat([pd.DataFrame(run).rename_axis("time") for run in runs])
    with pytest.warns(cgp.FitWarning, match="3 separate runs"):
        assert_same_model(cgp.fit(frame, **OPTIONS), cgp.fit(runs, **OPTIONS))
    frame = frame.reset_index(drop=True).assign(subject=np.repeat(list("bac"), [150, 80, 170]))
    assert_same_model(cgp.fit(frame, trial="subject", **OPTIONS), cgp.fit(runs, **OPTIONS))


@pytest.mark.parametrize("transform", ["difference", "log", "log_return"])
def test_transforms_equal_doing_them_by_hand(data, monkeypatch, small_blocks, transform):
    monkeypatch.setattr(series, "BLOCK_VALUES", 12 * 37)
    differences = transform != "log"
    levels = (data.cumsum("time") if differences else data) / 1000
    raw = levels if transform == "difference" else np.exp(levels)
    by_hand = levels.diff("time") if differences else levels
    model = cgp.fit(raw.chunk(time=50), transform=transform, **OPTIONS)
    expected = cgp.fit(by_hand, **OPTIONS)
    assert_same_model(model, expected)

    step = cgp.predict(expected, by_hand).reindex_like(raw)
    level = step + levels.shift(time=1) if differences else step
    xr.testing.assert_allclose(
        cgp.predict(model, raw), level if transform == "difference" else np.exp(level)
    )


def test_a_logarithm_needs_positive_values(data):
    with pytest.raises(cgp.InputError, match="no finite logarithm in a"):
        cgp.fit(data, transform="log_return", **OPTIONS)


def test_a_season_equals_removing_each_phases_mean(data, rng, small_blocks, tmp_path):
    data = data + 5 * rng.standard_normal((7, 12))[np.arange(400) % 7]
    cycle = data.to_pandas().groupby(np.arange(400) % 7).transform("mean").to_numpy()
    cgp.save(cgp.fit(data, season=7, **OPTIONS), tmp_path / "r")
    model, expected = cgp.load(tmp_path / "r"), cgp.fit(data - cycle, **OPTIONS)
    assert_same_model(model, expected)
    later = (cgp.predict(expected, data - cycle) + cycle)[303:]
    xr.testing.assert_allclose(cgp.predict(model, data[301:])[2:], later)


def test_the_policies_for_holes(data, small_blocks):
    data[:30, 0] = data[100:160, 1] = data[200, 2] = data[390:, 3] = np.nan
    with pytest.warns(cgp.FitWarning):
        fill, split, drop = (
            cgp.fit(data.chunk(time=7), missing=policy, **OPTIONS)
            for policy in ("fill", "split", "drop")
        )
    assert_same_model(
        fill, cgp.fit(data.to_pandas().interpolate(limit_direction="both"), **OPTIONS)
    )
    assert fill["filled"].sum() == 101
    assert_same_model(split, cgp.fit([data[30:100], data[160:200], data[201:390]], **OPTIONS))
    assert drop["status"].values.tolist() == ["holes"] * 4 + ["used"] * 8
    with pytest.raises(cgp.InputError, match="101 missing values in a, b, c, d"):
        cgp.fit(data, missing="raise", **OPTIONS)


def test_sentinels_are_suspected_and_can_be_declared(data):
    marked = data.copy()
    marked[[5, 77], 4], data[[5, 77], 4] = -9999, np.nan
    with pytest.warns(cgp.FitWarning, match="-9999 in e look like"):
        cgp.fit(marked, **OPTIONS)
    with pytest.warns(cgp.FitWarning, match="Filled 2"):
        model, expected = cgp.fit(marked, na_values=-9999, **OPTIONS), cgp.fit(data, **OPTIONS)
    assert_same_model(model, expected)
    with pytest.warns(cgp.FitWarning, match="last one seen"):
        xr.testing.assert_allclose(cgp.predict(model, marked), cgp.predict(expected, data))


def test_scattered_holes_cost_few_edges(rng):
    data, truth = cgp.simulate("kr", nodes=200, steps=2000)
    with pytest.warns(cgp.FitWarning, match="Filled"):
        holey = cgp.fit(data.where(rng.random(data.shape) > 0.05), lags=3)
    whole, scores = (cgp.score(model, truth, fdr=0.05) for model in (cgp.fit(data, lags=3), holey))
    print(whole, scores)
    assert scores["false_share"] < 0.1
    assert scores["miss_rate"] < whole["miss_rate"] + 0.1
