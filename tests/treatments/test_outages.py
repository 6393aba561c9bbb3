import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.treatments.outages import Outages
from jobs.benchmarks import records
from tests.reference import assert_same_model
from tests.troubles import decision, discoveries, paired, passes_over, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize("digits", [12, 2])
def test_filled_outages_count_as_gaps(rng, digits):
    values, true = paired(rng, 20, 2000)
    filled = records.filled_outages(values := values.round(digits), rng)
    with pytest.warns(cgp.FitWarning, match="repeated values for outages .* outages=False"):
        model = cgp.fit(filled)
    assert len(discoveries(model) ^ true) <= 2
    assert model["outage_steps"].sum() == pytest.approx(np.sum(filled != values), rel=0.02)
    assert decision(model, "outages")["value"] == tuple(range(20))
    assert "taken for missing" in summary_of(model)["Outages"]
    assert model.attrs["format_version"] == 4


def test_they_give_the_fit_of_the_same_gaps_left_empty(rng):
    filled = records.filled_outages(values := paired(rng, 10, 1500)[0], rng)
    expected = cgp.fit(np.where(filled == values, values, np.nan), lags=2)
    assert_same_model(cgp.fit(filled, lags=2), expected, atol=1e-6)
    for options in ({"outages": False}, {"missing": "raise"}):
        assert "outage_steps" not in cgp.fit(filled, lags=2, **options)


def slow(values):
    return pd.DataFrame(values).ewm(span=100).mean().to_numpy()


def tank(values):
    """Fill or drain while a valve is open, which it is for a few hundred steps at a time."""
    return (values * (slow(slow(values[::-1])) > -0.05)).cumsum(axis=0)


LOOK_ALIKES = {
    "a pump's state": lambda values: slow(values) > 0,
    "three speeds": lambda values: np.digitize(slow(values), [-0.1, 0.1]) + 1,
    "rounded": lambda values: values.round(),
    "slow and rounded": lambda values: (20 + 5 * slow(slow(values))).round(1),
    "rounded walks": lambda values: (values * np.exp(8 * slow(values[::-1]))).cumsum(0).round(1),
    "rain": lambda values: (slow(values) - 0.1).clip(0),
    "at its limit": lambda values: slow(values).clip(max=0.2),
    "read every tenth step": lambda values: values[::10].repeat(10, axis=0),
    "a meter": lambda values: (slow(values) + 0.1).clip(0).cumsum(axis=0),
    "a set point": lambda values: np.where(slow(values[::-1]) > 0.2, 0.5, values),
    "a tank": tank,
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_series_that_repeat_by_nature_are_left_alone(name):
    draws = [paired(np.random.default_rng(seed), 10, 2000)[0] for seed in range(5)]
    found = (Outages.detect(passes_over(LOOK_ALIKES[name](own)).record).value for own in draws)
    assert sum(np.count_nonzero(own.filled) for own in found if own) <= 2  # of 50 series


def test_on_request_a_tank_at_rest_is_taken_for_one_too(rng):
    assert Outages.detect(passes_over(tank(paired(rng, 10, 2000)[0]), outages=True).record).value
