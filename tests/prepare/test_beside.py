"""Outside drivers lined up with the series, and fits of chosen steps."""

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from tests.drivers import AHEAD, EXACT, STEPS, pairs
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def test_drivers_are_matched_by_time(driven):
    data, drivers = driven
    expected = cgp.fit(data, exog=drivers[:STEPS], lags=1)
    for series, given in ((data, drivers[::-1]), (data, drivers.to_xarray())):
        found = cgp.fit(series, exog=given, lags=1)
        np.testing.assert_allclose(found["exog_weight"], expected["exog_weight"], atol=1e-6)


def test_dummies_whose_lags_repeat_each_other(driven):
    data = driven[0] + 3.0 * (driven[0].index.day_name() == "Sunday")[:, None]
    weekdays = pd.get_dummies(data.index.day_name()).set_axis(data.index)
    with pytest.warns(cgp.FitWarning, match="Left Wednesday, never out of exog"):
        model = cgp.fit(data, exog=weekdays.assign(never=0.0), season=None)
    assert (model["noise_variance"] < 2.5).all()
    assert len(cgp.driver_effects(model)) == 4 * 6
    assert cgp.fit(data, lags=1, where="dayofweek=5..6").attrs["steps"] in range(165, 173)


def test_missing_or_short_drivers_are_named(driven):
    data, drivers = driven
    model = cgp.fit(data, exog=drivers, lags=1)
    holed = drivers.mask(np.arange(len(drivers))[:, None] // 10 == [3, -1])
    for call, message in [
        (lambda: cgp.predict(model, data), "rain, price.*missing"),
        (lambda: cgp.forecast(model, data), "exog="),
        (lambda: cgp.forecast(model, data, steps=AHEAD + 1, exog=drivers), "too short"),
        (lambda: cgp.forecast(model, data, exog=drivers.to_numpy()[:STEPS]), "too short"),
        (lambda: cgp.predict(model, data, exog=drivers[["rain"]]), "lacks drivers.*price"),
        (lambda: cgp.fit(data, exog=drivers[3:]), "lacks 3 steps"),
        (lambda: cgp.fit(data, exog=drivers.to_numpy()), "too long"),
        (lambda: cgp.fit(data, exog=holed), "over 5 steps, in rain"),
        (lambda: cgp.fit(data, exog=drivers, method="base"), "exog serves"),
        (lambda: cgp.fit(data, exog=np.ones(STEPS)), "constant"),
        (lambda: cgp.fit(data, like=model), "Give exog"),
        (lambda: cgp.driver_effects(cgp.fit(data, lags=1)), "no outside drivers"),
    ]:
        with pytest.raises(cgp.InputError, match=message):
            call()
    drivers.iloc[50, 1] = np.nan
    with pytest.warns(cgp.FitWarning, match="Filled 1 missing value of exog.*price"):
        cgp.fit(data, exog=drivers, lags=1)


@pytest.mark.parametrize("route", ["gram", "wide"])
def test_chosen_steps_keep_their_lags(driven, rng, route):
    values, chosen = driven[0].to_numpy(), rng.random(STEPS) < 0.4
    model, steps = (
        cgp.fit(values, where=chosen, route=route, **EXACT),
        np.flatnonzero(chosen[2:]) + 2,
    )
    expected = np.linalg.lstsq(np.hstack([values[steps - 1], values[steps - 2]]), values[steps])[0]
    found = np.hstack([matrix.toarray() for matrix in cgp.filters(model)])
    np.testing.assert_allclose(found, expected.T, atol=1e-5)
    assert model.attrs["steps"] == len(steps)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["gram", "wide"])
def test_an_edge_of_the_winter_alone(rng, route):
    days = pd.date_range("2010-01-01", periods=2500)
    data, winter = pd.DataFrame(rng.standard_normal((2500, 5)), days), days.month.isin([12, 1, 2])
    data[3] += 0.5 * winter * data[1].shift(1).fillna(0.0)
    cold = cgp.fit(data, where="month=12,1,2", route=route)
    warm = cgp.fit(data, where=pd.Series(~winter, days), route=route)
    assert (pairs(cold), pairs(warm)) == ({(1, 3)}, set())
    assert_same_model(cold, cgp.fit(data, where=winter, route=route))
    assert cgp.compare(warm, cold)[["source", "target"]].to_numpy().tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (np.zeros(STEPS, bool), "where"),
        (np.ones(STEPS - 1, bool), "too short"),
        (np.arange(STEPS), "True or False"),
        ("month=1..", "must be like"),
    ],
)
def test_a_bad_choice_of_steps_is_refused(driven, where, message):
    with pytest.raises(cgp.InputError, match=message):
        cgp.fit(driven[0], where=where)
