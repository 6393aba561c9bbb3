import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.tsa.vector_ar.var_model import VARProcess, forecast

import dask_cgp as cgp
from dask_cgp.numerics import propagation
from tests import reference
from tests.free_terms import NODES, dense_filters
from tests.option_sets import FIXED


def as_var(model):
    filters = np.array([matrix.toarray() for matrix in cgp.filters(model)])
    return VARProcess(filters, None, np.diag(model["noise_variance"]))


@pytest.mark.parametrize("method", ["refined", "lasso_var"])
def test_means_and_responses_match_statsmodels(data, method):
    model = cgp.fit(data, method=method, **FIXED)
    mean = data.values.mean(axis=0)
    expected = forecast(data.values - mean, as_var(model).coefs, None, 10) + mean
    np.testing.assert_allclose(cgp.forecast(model, data, steps=10)["mean"], expected)
    responses = cgp.impulse_response(model, ["c", "a"], steps=6)
    np.testing.assert_allclose(responses, as_var(model).ma_rep(6)[:, :, [2, 0]], atol=1e-12)


@pytest.mark.parametrize(("exact_nodes", "tolerance"), [(100, 1e-9), (1, 0.06)])
def test_intervals_match_statsmodels(monkeypatch, exact_nodes, tolerance):
    monkeypatch.setattr(propagation, "EXACT_NODES", exact_nodes)
    data, truth = cgp.simulate("er", nodes=70, steps=200)
    bands = cgp.forecast(truth, data, steps=8, level=0.9)
    widths = 2 * stats.norm.ppf(0.95) * np.sqrt(as_var(truth).mse(8).diagonal(0, 1, 2))
    np.testing.assert_allclose(bands["upper"] - bands["lower"], widths, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("transform", "common"), [(None, 0), ("difference", 0), (None, 1)])
def test_intervals_cover_as_promised(rng, transform, common):
    coefs = 0.8 * np.roll(np.eye(20), 1, axis=1) / 2 + 0.4 * np.eye(20)
    values = rng.standard_normal((6000, 20)) + common * rng.standard_normal((6000, 1))
    for k in range(1, 6000):
        values[k] += coefs @ values[k - 1]
    values = values.cumsum(axis=0) if transform else values
    model = cgp.fit(values[:2000], lags=1, lambda1=0.02, transform=transform)
    inside = []
    for start in range(2000, 5990, 25):
        bands, actual = cgp.forecast(model, values[:start], steps=10), values[start : start + 10]
        inside.append((bands["lower"].values < actual) & (actual < bands["upper"].values))
    for step in (0, 9):
        assert 0.93 < np.mean(inside, axis=(0, 2))[step] < 0.97


def test_the_first_step_is_the_prediction_whatever_was_taken_off(data):
    prices = np.exp(data.cumsum("time") / 1000)
    model = cgp.fit(prices[:300], transform="log_return", detrend=1, season=7, **FIXED)
    bands = cgp.forecast(model, prices[:350].T, steps=2)
    assert bands["mean"].dims == ("node", "time")
    xr.testing.assert_allclose(bands["mean"][:, 0], cgp.predict(model, prices)[350])


@pytest.mark.slow
@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("1990", periods=403, freq="ME"),
        pd.date_range("1990", periods=403, freq="MS") + pd.Timedelta(days=14),
        pd.bdate_range("2020", periods=403),
        xr.date_range("2000", periods=403, calendar="360_day", use_cftime=True),
        pd.Index(np.arange(403) * 0.5),
    ],
)
def test_forecasts_continue_the_calendar(data, times):
    data = data.assign_coords(time=times[:400])
    assert cgp.forecast(cgp.fit(data, **FIXED), data, steps=3).indexes["time"].equals(times[400:])


def test_the_command_and_its_refusals(cli, data, model, store, tmp_path):
    cgp.save(model, tmp_path / "r")
    table = pd.read_csv(io.StringIO(cli("forecast", tmp_path / "r", store, "--steps", 2).stdout))
    np.testing.assert_allclose(
        table["upper"], cgp.forecast(model, data, steps=2)["upper"].values.ravel()
    )
    assert table.loc[0, ["time", "node"]].tolist() == ["2021-02-04", "a"]
    for bad, cause in ((data[:1], "2 steps"), ([data, data], "one run")):
        with pytest.raises(cgp.InputError, match=cause):
            cgp.forecast(model, bad)


def test_a_lone_run_along_a_trial_dimension_is_continued(model, data):
    alone = cgp.forecast(model, data.expand_dims("trial"))
    np.testing.assert_allclose(alone["mean"], cgp.forecast(model, data)["mean"])


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_forecasts_and_shocks_run_the_dense_var(free, free_values):
    def run(past, steps):
        past = list(past)
        for _ in range(steps):
            past.append(sum(m @ past[-1 - i] for i, m in enumerate(dense_filters(free))))
        return np.array(past[-steps:])

    mean = free["trend"].values[:, 0]
    forecast = cgp.forecast(free, free_values, steps=9)["mean"]
    np.testing.assert_allclose(forecast, run(free_values - mean, 9) + mean)
    shock = np.vstack([np.zeros((free.attrs["lags"], NODES)), np.eye(NODES)[3]])
    response = cgp.impulse_response(free, 3, steps=9).values
    np.testing.assert_allclose(response[1:], run(shock, 9) * response[0, 3], atol=1e-12)
    radius = reference.companion_radius(list(dense_filters(free)))
    assert free.attrs["spectral_radius"] == pytest.approx(radius, rel=0.01)


ONE_LAG = {"method": "lasso_var", "lags": 1, "lambda1": 0.1}
CLOCKS = {
    **{
        step: pd.date_range("2020-01-01", periods=103, freq=step)
        for step in ("500ms", "h", "D", "B", "W", "MS", "ME", "QE", "YS")
    },
    "mid-month": pd.date_range("2020-01-01", periods=103, freq="MS") + pd.Timedelta(14, "D"),
    "360 days": xr.date_range("2020", periods=103, freq="MS", calendar="360_day", use_cftime=True),
    "no leap": xr.date_range("2020", periods=103, freq="D", calendar="noleap", use_cftime=True),
    "quarters of a second": np.arange(103) / 4,
    "tens": 10 * np.arange(103),
}


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_row_or_two_are_continued_at_the_fits_step(rng, clock, rows):
    data = xr.DataArray(rng.standard_normal((103, 3)), {"time": CLOCKS[clock]}, ("time", "node"))
    model = cgp.fit(data[:98], **ONE_LAG)
    found = cgp.forecast(model, data[98 - rows : 98], steps=5)
    np.testing.assert_array_equal(found["time"], data["time"][98:])
    np.testing.assert_allclose(found["mean"], cgp.forecast(model, data[:98], steps=5)["mean"])


def test_a_lone_date_needs_a_model_that_knows_dates(rng):
    values = rng.standard_normal((50, 3))
    table, model = pd.DataFrame(values, CLOCKS["D"][:50]), cgp.fit(values, **ONE_LAG)
    with pytest.raises(cgp.InputError, match="two rows or more"):
        cgp.forecast(model, table[-1:])
    assert cgp.forecast(model, table[-2:], steps=1)["time"][0] == CLOCKS["D"][50]
