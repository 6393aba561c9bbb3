import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.reference import assert_same_model

LASSO = {"method": "lasso_var", "lags": 1, "lambda1": 0.1}


@pytest.fixture
def hourly(rng):
    return pd.DataFrame(
        rng.standard_normal((1500, 3)), pd.date_range("2020", periods=1500, freq="7h")
    )


@pytest.mark.parametrize(
    ("rule", "field", "values"),
    [
        ("month=11..2,6", "month", [11, 12, 1, 2, 6]),
        ("hour = 22..3", "hour", [22, 23, 0, 1, 2, 3]),
        ("dayofweek=5..0, 2", "day_of_week", [5, 6, 0, 2]),
    ],
)
def test_a_range_may_go_round_its_cycle(hourly, rule, field, values):
    flags = getattr(hourly.index, field).isin(values)
    assert_same_model(cgp.fit(hourly, where=rule, **LASSO), cgp.fit(hourly, where=flags, **LASSO))


def test_what_a_rule_cannot_mean_is_named(hourly):
    with pytest.raises(cgp.InputError, match=r'backwards. Write "2020\.\.2021"'):
        cgp.fit(hourly, where="year=2021..2020", **LASSO)
    with pytest.raises(cgp.InputError, match="must be like"):
        cgp.fit(hourly, where="month=1..3..5", **LASSO)
    with pytest.warns(cgp.FitWarning, match="from 0 to 6, never 7"):
        cgp.fit(hourly, where="dayofweek=6,7", **LASSO)


@pytest.mark.parametrize("as_table", [np.asarray, lambda own: own[:, 0], pd.DataFrame])
def test_stacked_runs_take_a_list_as_a_list_of_runs_does(rng, as_table):
    drivers = rng.standard_normal((4, 80, 2))
    runs, exog = rng.standard_normal((4, 80, 3)) + drivers[..., :1], list(map(as_table, drivers))
    where = [np.arange(80) > 10 * run for run in range(4)]
    expected = cgp.fit(list(runs), exog=exog, where=where, **LASSO)
    labelled = xr.DataArray(runs, dims=("subject", "time", "node"))
    for data, trial in (runs, 0), (runs.swapaxes(0, 1), 1), (labelled, "subject"):
        model = cgp.fit(data, trial=trial, exog=exog, where=where, **LASSO)
        np.testing.assert_allclose(model["exog_weight"], expected["exog_weight"], atol=1e-9)
        assert model.attrs["steps"] == expected.attrs["steps"]
    with pytest.raises(cgp.InputError, match="exog"):
        cgp.fit(runs, trial=0, exog=[*exog[:3], exog[3][:70]], **LASSO)
