"""Forecasts far ahead, their intervals, and backtests of both."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.regression.linear_model import burg

import dask_cgp as cgp
from dask_cgp import plot
from dask_cgp.analysis import backtests
from dask_cgp.numerics.autoregression import Autoregressions
from jobs.benchmarks.troubles import troubled
from jobs.scorecard import cases

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def ratios(checked):
    return backtests.by_step(checked)["ratio"].values


def held(bands, values):
    return (bands["lower"].values < values) & (values < bands["upper"].values)


def test_the_autoregressions_are_statsmodels(rng):
    values = lfilter([1], [1, -0.9, 0.4, -0.3], rng.standard_normal((3000, 1)), axis=0) + 5
    own, (weights, noise) = Autoregressions.of(values, 3), burg(values[:, 0], 3)
    np.testing.assert_allclose(own.weights[:, 0], weights, atol=1e-6)
    future = [*(values[-3:, 0] - values.mean())]
    for _ in range(5):
        future.append(weights @ future[:-4:-1])
    found = own.forecasts(values, np.array([2999]), 5)[:, 0, 0]
    np.testing.assert_allclose(found, values.mean() + future[3:], atol=1e-5)
    responses = lfilter([1], [1, *-weights], np.eye(5)[0])
    np.testing.assert_allclose(own.variances(5)[:, 0], noise * np.cumsum(responses**2), rtol=0.01)


def test_series_that_return_to_a_level_do_so_though_they_were_differenced():
    draw = cases.slow_return(100)
    model = cgp.fit(draw.data)
    assert model["differenced"].sum() > 20
    far = cgp.forecast(model, draw.data, steps=150)
    assert far["mean"][-1].std() < 0.6 * draw.data[-1].std()
    assert (far["upper"] - far["lower"])[-1].mean() < 8 * draw.data.std()
    assert ratios(cgp.backtest(model, draw.ahead))[-1] < 1.15
    step = cgp.predict(model, draw.ahead)[len(draw.data)]
    np.testing.assert_allclose(far["mean"][0], step)


def test_walks_that_are_tied_come_together_again():
    draw = cases.slow_return(100, tied=True)
    model = cgp.fit(draw.data, transform="auto")
    assert model["differenced"].all()
    far = cgp.forecast(model, draw.data, steps=100)["mean"].values[-1]
    gaps = [np.std(values[1::2] - values[::2]) for values in (far, draw.data[-1])]
    assert gaps[0] < 0.4 * gaps[1]
    assert np.corrcoef(far, draw.data[-1])[0, 1] > 0.95


def test_walks_keep_their_drift_and_differences_that_were_asked_for_stay(rng):
    values = (rng.standard_normal((600, 10)) + 0.3).cumsum(axis=0)
    far = cgp.forecast(cgp.fit(values), values, steps=200)["mean"].values[-1]
    assert (far - values[-1]).mean() == pytest.approx(60, rel=0.2)
    slow = cases.slow_return(100).data
    far = cgp.forecast(cgp.fit(slow, transform="difference"), slow, steps=100)["mean"].values[-1]
    assert far.std() > slow[-1].std()


def test_a_model_that_is_right_keeps_its_own_forecasts():
    values = troubled(nodes=20, steps=1000, seed=100).values
    model, longer = cgp.fit(values), values
    for _ in range(4):
        step = cgp.predict(model, np.vstack([longer, longer[-1]]))[-1]
        longer = np.vstack([longer, step])
    np.testing.assert_allclose(cgp.forecast(model, values, steps=4)["mean"], longer[-4:])


def test_intervals_allow_for_error_in_many_drivers_weights():
    hits = []
    for rng in map(np.random.default_rng, range(100, 105)):
        drivers = rng.standard_normal((110, 34))
        values = lfilter([1], [1, -0.4], rng.standard_normal((110, 17)), axis=0) + drivers[:, :17]
        model = cgp.fit(values[:100], exog=drivers[:100], lags=1)
        hits.append(held(cgp.forecast(model, values[:100], steps=10, exog=drivers), values[100:]))
    assert 0.91 <= np.mean(hits) <= 0.99


def test_intervals_follow_a_noise_level_that_has_risen():
    values = troubled(nodes=30, steps=1200, seed=100).values
    model = cgp.fit(values[:800])
    assert 0.93 < cgp.backtest(model, values, steps=6)["coverage"].mean() < 0.97
    values[800:] *= 3
    hits = [
        held(cgp.forecast(model, values[:n], steps=6), values[n : n + 6])
        for n in range(880, 1190, 30)
    ]
    assert 0.9 < np.mean(hits) < 0.98


@pytest.mark.parametrize("kind", ["plain", "log", "walks", "drivers"])
def test_a_backtest_is_forecast_at_each_origin(rng, monkeypatch, kind):
    values = troubled(["walks"] if kind == "walks" else ["wild"], nodes=8, steps=408).values
    values[:, 7], values[390:403, 2], options, beside = 1.0, np.nan, {}, {}
    if kind == "log":
        values, options = np.exp(values / 10), {"transform": "log"}
    if kind == "drivers":
        beside = {"exog": (driver := rng.standard_normal(420))[:408]}
        values[:, :7] += driver[:408, None]
    model = cgp.fit(values[:400], **options, **{name: own[:400] for name, own in beside.items()})
    monkeypatch.setattr(backtests, "RECORDS", 99)
    checked, errors, hits = cgp.backtest(model, values, steps=2, **beside), [], []
    came = np.vstack([values, np.full((1, 8), np.nan)])
    for stop in range(400, 407):
        bands = cgp.forecast(model, values[:stop], steps=2, **beside)
        errors.append((bands["mean"].values - came[stop : stop + 2]) ** 2)
        hits.append(np.where(np.isnan(errors[-1]), np.nan, held(bands, came[stop : stop + 2])))
    assert (checked.attrs["origins"], checked.attrs["seen"]) == (7, False)
    np.testing.assert_allclose(
        checked["error"][:, :7], np.nanmean(np.array(errors)[..., :7], axis=0), rtol=0.02
    )
    np.testing.assert_allclose(
        checked["coverage"][:, :7], np.nanmean(np.array(hits)[..., :7], axis=0)
    )
    assert checked.isel(node=7).to_array().isnull().all()


def test_a_backtest_says_if_the_model_has_seen_the_steps(data, model):
    with pytest.warns(cgp.FitWarning, match="may have been fitted on these steps"):
        assert cgp.backtest(model, data, steps=2).attrs["seen"]
    early = cgp.fit(data[:300], lags=2)
    assert not cgp.backtest(early, data, steps=2).attrs["seen"]
    assert not cgp.backtest(early, data[300:], steps=2).attrs["seen"]
    assert cgp.backtest(early, data, steps=150)["error"][100:].isnull().all()
    runs = [data.values[:200], data.values[200:]]
    checked = cgp.backtest(cgp.fit(runs, lags=2), runs, steps=3)
    assert checked.attrs["seen"]
    assert ratios(checked)[0] < 1
    with pytest.raises(cgp.InputError, match="A backtest needs 20 steps"):
        cgp.backtest(model, data[:20])


def test_the_command_and_the_picture(cli, data, store, tmp_path):
    cgp.save(model := cgp.fit(data[:300], lags=2), tmp_path / "r")
    done, checked = (
        cli("backtest", tmp_path / "r", store, "--steps", 3),
        cgp.backtest(model, data, steps=3),
    )
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(done.stdout))["error"], checked["error"].values.ravel()
    )
    assert f"3 steps ahead, the error is {ratios(checked)[-1]:.2f} times" in done.stderr
    np.testing.assert_allclose(plot.backtest(checked).lines[0].get_ydata(), ratios(checked))
    with pytest.raises(cgp.InputError, match="what backtest returned"):
        plot.backtest(model)


def test_the_held_out_error_is_not_given_where_it_flatters(data):
    assert "times that of each" in dict(cgp.summary(cgp.fit(data)).lines)["Held out"]
    for short in (cgp.fit(data[:60]), cgp.fit(data[:150], detrend=5, season=(7, 30, 11))):
        assert "not known" in dict(cgp.summary(short).lines)["Held out"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_change_no_backtest_and_no_projection(unit):
    values = troubled(["walks"], nodes=6, steps=400).values
    found = []
    for own in (values, unit * values):
        model = cgp.fit(own[:300])
        bands = cgp.impulse_response(model, 0, steps=3, level=0.9, data=own)
        found.append([*ratios(cgp.backtest(model, own, steps=4)), *bands["upper"].values.ravel()])
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_series_with_no_noise_have_finite_intervals(rng):
    values = np.sin(np.arange(400)[:, None] * rng.random(5))
    bands = cgp.forecast(cgp.fit(values[:300], season=None), values, steps=60)
    assert (bands["upper"] - bands["lower"]).max() < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_waves_with_no_noise_get_narrow_intervals_that_hold_on_any_seed():
    widths, hits = [], []
    for seed in range(16):
        values = np.sin(np.arange(460)[:, None] * np.random.default_rng(seed).random(5))
        model = cgp.fit(values[:300], season=None)
        assert model["noise_variance"].max() < values.var()
        bands = cgp.forecast(model, values[:400], steps=60)
        widths.append(float((bands["upper"] - bands["lower"]).max()))
        hits.append(held(bands, values[400:]).mean())
    # Stabilising may cost a wave much of its fit, but an interval stays near the waves' own size.
    assert np.median(widths) < 0.1
    assert max(widths) < 10
    assert np.mean(hits) > 0.9
