import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.treatments.calendar import Calendar
from jobs.benchmarks.troubles import troubled
from tests.reference import assert_same_model
from tests.troubles import decision, discoveries, paired, sought, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
HOURS = pd.date_range("2024-01-03 05:00", periods=2200, freq="h")
HOLIDAYS = pd.to_datetime(["2024-01-15", "2024-02-19", "2024-03-08"])
IS_OPEN = (HOURS.day_of_week < 5) & ~HOURS.normalize().isin(HOLIDAYS) & (HOURS.hour // 10 == 1)


@pytest.fixture
def office(rng):
    values, true = paired(rng, 12, len(HOURS))
    return pd.DataFrame(values + np.outer(IS_OPEN, rng.uniform(3, 5, 12)), HOURS), true


def profile_of(data):
    return sought(Calendar, data).value


@pytest.mark.parametrize("dated", [True, False])
def test_office_hours_make_no_edges_and_come_back_in_forecasts(office, dated):
    table, true = office
    data = table if dated else table.to_numpy()
    with pytest.warns(cgp.ChoiceWarning, match="2 kinds of day of 24 steps, with 3 days out of"):
        model = cgp.fit(data[:2000])
    assert discoveries(model) == true
    assert "Calendar" in summary_of(model)
    assert decision(model, "calendar")["option"] == "season"
    assert np.nanmean((np.asarray(cgp.predict(model, data)) - table.to_numpy()) ** 2) < 1.05
    ahead = cgp.forecast(model, data[500:2000], steps=200)["mean"].values
    assert ((ahead.mean(axis=1) > 2) == IS_OPEN[2000:]).all()
    assert_same_model(cgp.fit(data[:2000], like=model), model, atol=1e-4)
    assert discoveries(cgp.fit(data[777:], like=model)) == true


def test_it_can_be_switched_off_and_leaves_a_driver_its_effect(office):
    assert "calendar" not in cgp.fit(office[0], season=None, lags=1).attrs
    model = cgp.fit(office[0], exog=pd.Series(IS_OPEN, HOURS, float), lags=1)
    assert (model["exog_weight"].values[:, 0, 0] > 2).all()


def test_holidays_among_days(rng):
    days = pd.date_range("2021", periods=900)
    is_off = (days.day_of_week > 4) | (rng.random(900) < 0.03)
    model = cgp.fit(pd.DataFrame(paired(rng, 20, 900, 0)[0] - 4 * is_off[:, None], days))
    assert (
        model.attrs["calendar"]["odd_days"]
        == np.flatnonzero(is_off & (days.day_of_week < 5)).tolist()
    )
    assert not discoveries(model)


def test_a_daily_peak_is_no_bad_reading(rng):
    values = paired(rng, 10, len(HOURS), 0)[0] + 7 * (HOURS.hour == 12)[:, None]
    model = cgp.fit(pd.DataFrame(values, HOURS))
    assert "despiked" not in model
    assert not discoveries(model)


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "period"), [("QS", 4), ("ME", 12)])
def test_the_dates_name_a_season_that_few_years_cannot_show(rng, frequency, period):
    edges, dates = 0, pd.date_range("2014", periods=6 * period, freq=frequency)
    for _ in range(3):
        values = paired(rng, 108, len(dates), 0)[0] + 2 * np.tile(
            rng.normal(size=(period, 108)), (6, 1)
        )
        model = cgp.fit(pd.DataFrame(values, dates))
        assert model.attrs["calendar"]["day"] == period
        edges += len(discoveries(model))
    assert edges <= 3


@pytest.mark.parametrize("frequency", ["h", "D", "B", "MS", "QS"])
@pytest.mark.parametrize("troubles", [[], ["shared shocks"], ["walks"], ["cycle"], ["volatility"]])
def test_dates_alone_bring_no_calendar(frequency, troubles):
    dates = pd.date_range("1800", periods=800, freq=frequency)
    records = (troubled(troubles, nodes=20, steps=800, seed=seed).values for seed in range(3))
    assert not any(profile_of(pd.DataFrame(values, dates)) for values in records)


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(("years", "is_taken"), [(5, False), (6, True)])
def test_a_calendar_needs_six_repeats(rng, years, is_taken):
    values = np.tile(5 * rng.standard_normal((12, 30)), (years, 1))
    values += rng.standard_normal(values.shape)
    data = pd.DataFrame(values, pd.date_range("2000-01-01", periods=len(values), freq="MS"))
    assert ("calendar" in cgp.fit(data).attrs) == is_taken


def test_summers_alone_are_no_calendar(rng):
    values, true = paired(rng, 8, 10957)
    table = pd.DataFrame(values, pd.date_range("1990", periods=len(values)))
    model = cgp.fit(table[table.index.month.isin([6, 7, 8])])
    assert "calendar" not in model.attrs
    assert len(discoveries(model) ^ true) <= 1


def test_a_calendar_is_carried_to_two_weeks_and_to_runs(office):
    table, true = office
    model = cgp.fit(table)
    windows = list(cgp.fit_windows(table[:1008], size=336, like=model))
    assert [len({*own.attrs["calendar"]["kinds"]}) for own in windows] == [2] * len(windows)
    assert sum(len(discoveries(own) - true) for own in windows) <= len(windows)
    assert discoveries(cgp.fit([table[:1001], table[1001:]], like=model)) == true
