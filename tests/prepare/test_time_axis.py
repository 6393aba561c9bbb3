import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.option_sets import MILD_LASSO, ONE_LAG
from tests.panels import PANEL, STEPS, YEARS, local
from tests.reference import assert_same_model

HOURS = pd.date_range("2021-10-25", periods=400, freq="h", tz="Europe/Berlin")


@pytest.fixture
def expected(data):
    return cgp.fit(data, **MILD_LASSO)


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
    assert_same_model(
        cgp.fit(data.to_pandas().set_axis(times.rename("time")), **MILD_LASSO), expected
    )


@pytest.mark.parametrize("order", [np.arange(400)[::-1], np.random.default_rng(0).permutation(400)])
def test_unsorted_steps_are_sorted_and_put_back(data, expected, order):
    with pytest.warns(cgp.FitWarning, match="sorted"):
        assert_same_model(cgp.fit(data[order].chunk(time=90), **MILD_LASSO), expected)
    with pytest.warns(cgp.FitWarning, match="sorted"):
        predicted = cgp.predict(expected, data[order])
    xr.testing.assert_allclose(predicted, cgp.predict(expected, data)[order])


def test_a_gap_splits_the_series_but_not_its_trend(data, small_blocks):
    data = data + np.arange(400)[:, None] / 10
    kept = np.r_[:100, 101:200, 260:400]
    with pytest.warns(cgp.FitWarning, match="2 gaps, after 2020-04-09"):
        model = cgp.fit(data[kept], detrend=1, **MILD_LASSO)
    with pytest.warns(cgp.FitWarning, match="Skipped 61"):
        holey = cgp.fit(data[kept].reindex_like(data), detrend=1, missing="split", **MILD_LASSO)
    assert_same_model(model, holey)
    assert (model.attrs["steps"], model.attrs["runs"]) == (339 - 6, 1)


def test_uneven_steps_draw_a_warning(data, rng):
    with pytest.warns(cgp.FitWarning, match="unevenly"):
        cgp.fit(data.assign_coords(time=rng.uniform(0.2, 2, 400).cumsum()), **MILD_LASSO)


def test_a_restart_or_a_column_marks_runs(data):
    runs = np.split(data.values, [150, 230])
    frame = pd.concat([pd.DataFrame(run).rename_axis("time") for run in runs])
    with pytest.warns(cgp.FitWarning, match="3 separate runs"):
        assert_same_model(cgp.fit(frame, **MILD_LASSO), cgp.fit(runs, **MILD_LASSO))
    frame = frame.reset_index(drop=True).assign(subject=np.repeat(list("bac"), [150, 80, 170]))
    assert_same_model(cgp.fit(frame, trial="subject", **MILD_LASSO), cgp.fit(runs, **MILD_LASSO))


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (np.arange(20240101, 20240132), [20240201, 20240202]),
        (pd.bdate_range(end="2024-05-31", periods=31).strftime("%Y%m%d"), [20240603, 20240604]),
        (pd.date_range(end="2023-12", periods=31, freq="MS").strftime("%Y%m"), [202401, 202402]),
        (local("2023-12-30 17:00", steps=31).strftime("%Y%m%d%H"), [2024010100, 2024010101]),
        (np.arange(44256, 44287), list(pd.to_datetime(["2021-04-01", "2021-04-02"]))),
    ],
)
@pytest.mark.filterwarnings("ignore:.*spreadsheet")
def test_forecasts_continue_the_calendar(times, following):
    frame = PANEL[:31].set_axis(pd.Index(times.astype(int), name="date"))
    model = cgp.fit(PANEL, **ONE_LAG)
    with warnings.catch_warnings(action="ignore"):
        assert cgp.forecast(model, frame, steps=2).indexes["time"].tolist() == following


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(
    ("index", "start"), [(YEARS.rename(None), 0), (pd.Index(YEARS + 42000, name="date"), 43900)]
)
def test_a_stored_clock_of_plain_numbers_still_places_the_trend(index, start):
    frame = (PANEL + np.arange(STEPS)[:, None]).set_axis(index)
    model = cgp.fit(frame, detrend=1, **ONE_LAG)
    stored = model.assign_attrs(clock={"kind": "number", "start": start, "step": 1.0})
    del stored.attrs["input"]
    rows = slice(50 if start else 0, None)
    pd.testing.assert_frame_equal(cgp.predict(stored, frame[rows]), cgp.predict(model, frame[rows]))
