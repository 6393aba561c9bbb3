import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dask_cgp as cgp
from dask_cgp.analysis import gap_filling
from jobs.benchmarks import operations
from tests.analysis.gaussian import chain, filters_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
QUICK = {"lags": 1, "factors": 0, "lambda1": 0.05}


def kalman_smoother(model, values):
    filters, nodes = np.hstack(filters_of(model)), values.shape[1]
    smoother = KalmanSmoother(nodes, size := filters.shape[1], nodes)
    smoother.bind(np.ascontiguousarray(values))
    smoother["design"], smoother["selection"] = np.eye(nodes, size), np.eye(size, nodes)
    smoother["transition"] = np.vstack([filters, np.eye(size - nodes, size)])
    smoother["state_cov"] = np.diag(model["noise_variance"].values)
    smoother.initialize_stationary()
    found = smoother.smooth()
    spreads = np.sqrt(found.smoothed_state_cov.diagonal().clip(0))
    return found.smoothed_state.T[:, :nodes], spreads[:, :nodes]


def with_holes(values, rng, share=0.1):
    values = np.where(rng.random(values.shape) < share, np.nan, values)
    values[50:80, 1] = values[100:103] = values[-4:, 2] = np.nan
    return values


def held(bands, truth, gappy):
    return ((bands["lower"] <= truth) & (truth <= bands["upper"])).values[np.isnan(gappy)]


@pytest.mark.parametrize("steps", [150, 900])
def test_fills_are_those_of_a_kalman_smoother(rng, steps):
    data, model = cgp.simulate("er", nodes=12, steps=steps, lags=2, seed=steps)
    gappy = with_holes(data.values, rng)
    gappy[:10] = data.values[:10]
    bands, (means, spreads) = cgp.fill_gaps(model, gappy), kalman_smoother(model, gappy)
    np.testing.assert_allclose(bands["mean"], means, atol=0.03)
    np.testing.assert_allclose(
        (bands["upper"] - bands["mean"]) / 1.96, spreads, rtol=0.1, atol=1e-4
    )
    for band in bands.values():
        np.testing.assert_array_equal(band.values[~np.isnan(gappy)], gappy[~np.isnan(gappy)])


def test_a_fitted_model_nearly_matches_the_true_one_and_its_intervals_hold():
    covered = []
    for seed in range(3):
        data, truth = cgp.simulate("kr", nodes=12, steps=1200, lags=1, seed=seed)
        gappy = with_holes(data.values, np.random.default_rng(seed))
        bands, best = (
            cgp.fill_gaps(cgp.fit(gappy, **QUICK), gappy),
            kalman_smoother(truth, gappy)[0],
        )
        assert np.sum((bands["mean"].values - data.values) ** 2) < 1.05 * np.sum(
            (best - data.values) ** 2
        )
        covered.extend(held(bands, data.values, gappy))
    assert 0.93 < np.mean(covered) < 0.97


def test_a_twin_in_the_same_step_fills_a_gap(rng):
    values = chain(rng, 1000, shared=5.0)
    gappy = values.copy()
    gappy[500:560, 3] = np.nan
    bands = cgp.fill_gaps(cgp.fit(values, **QUICK), gappy)
    assert np.std((bands["mean"].values - values)[500:560, 3]) < 0.3 * values[:, 3].std()


def test_the_levels_of_others_fill_a_long_gap_that_a_model_of_changes_cannot(rng):
    values = rng.standard_normal((1000, 1)).cumsum(axis=0) + rng.standard_normal((1000, 8))
    gappy = values.copy()
    gappy[500:600, 3] = np.nan
    bands = cgp.fill_gaps(cgp.fit(gappy, transform="difference", **QUICK), gappy)
    assert np.sqrt(np.mean((bands["mean"].values - values)[500:600, 3] ** 2)) < 1.3
    assert held(bands, values, gappy).mean() >= 0.85
    assert (bands["upper"] - bands["lower"]).max() < 6


@pytest.mark.parametrize(
    ("transform", "of"),
    [
        ("log", np.exp),
        (3, lambda x: x.cumsum(0).cumsum(0)),
        (7, lambda x: (1 + x.cumsum(0) / 1e4).cumprod(0)),
    ],
)
def test_fills_are_in_the_datas_units(rng, transform, of):
    values = of(chain(rng, 400) / 3)
    gappy = np.where(rng.random(values.shape) < 0.1, np.nan, values)
    model = cgp.fit(values, transform=dict.fromkeys(range(4), transform), **QUICK)
    bands = cgp.fill_gaps(model, gappy)
    assert held(bands, values, gappy).mean() > 0.87
    error = np.abs(pd.DataFrame(gappy).interpolate().values - values)[1:-1]
    assert np.abs(bands["mean"].values - values)[1:-1].mean() < np.nanmean(error)


def test_drivers_and_seasons_reach_into_a_gap(rng):
    rain, values = rng.standard_normal(960), chain(rng, 960)
    values[:, 3] = 0.1 * values[:, 3] + 3 * rain + 4 * np.sin(np.arange(960) * np.pi / 12)
    model, gappy = cgp.fit(values, exog=rain, season=24, **QUICK), values.copy()
    gappy[500:560, 3] = np.nan
    np.testing.assert_allclose(cgp.fill_gaps(model, gappy, exog=rain)["mean"], values, atol=0.5)
    np.testing.assert_allclose(
        cgp.predict(model, gappy, exog=rain)[500:560, 3], values[500:560, 3], atol=0.5
    )


def test_no_value_crosses_between_runs(rng):
    data, model = cgp.simulate("kr", nodes=6, steps=200, lags=2)
    runs = [data.values[:100].copy(), data.values[100:].copy()]
    runs[0][-2:, 1] = runs[1][:2, 1] = np.nan
    for together, run in zip(cgp.fill_gaps(model, runs), runs, strict=True):
        xr.testing.assert_allclose(together, cgp.fill_gaps(model, run), atol=1e-6)


def test_lazy_data_in_several_tasks_keep_their_labels_and_fills(rng, monkeypatch):
    data, model = cgp.simulate("kr", nodes=6, steps=900, lags=2)
    gappy = data.copy(data=with_holes(data.values, rng, 0.02))
    whole = cgp.fill_gaps(model, gappy)
    monkeypatch.setattr(gap_filling, "TASK_VALUES", 1)
    monkeypatch.setattr(gap_filling, "FEWEST_TASK_STEPS", 300)
    shuffled = gappy.isel(node=[3, 1, 2, 0, 5, 4]).T.fillna(-999.0).chunk(time=130)
    parts = cgp.fill_gaps(model, shuffled, na_values=[-999])
    assert isinstance(parts["mean"].data, da.Array)
    assert parts["mean"].dims == ("node", "time")
    xr.testing.assert_allclose(parts.sortby("node").transpose("time", ...), whole, atol=0.2)
    np.testing.assert_allclose(parts["mean"].sortby("node").T, whole["mean"], atol=0.02)


@pytest.mark.filterwarnings("default::dask_cgp.FitWarning")
def test_gaps_that_stay_are_named(rng):
    table = pd.DataFrame(chain(rng, 300), columns=list("abcd")).assign(e=1.0)
    with pytest.warns(cgp.FitWarning):
        model = cgp.fit(table, transform="difference", **QUICK)
    assert cgp.fill_gaps(model, table)["mean"].values.tolist() == table.values.tolist()
    table.loc[5, ["a", "e"]], table["d"] = np.nan, np.nan
    with pytest.warns(cgp.FitWarning, match="Gaps remain in d, e"):
        filled = cgp.fill_gaps(model, table)["mean"]
    assert filled.isnull().sum("time").values.tolist() == [0, 0, 0, 300, 1]


@pytest.mark.slow
@pytest.mark.realdata
def test_real_gaps_are_filled_better_than_by_a_ridge_or_a_line():
    truth = operations.table_of("wind")[:2500]
    gappy = operations.with_gaps(truth, 12, np.random.default_rng(7))
    bands = cgp.fill_gaps(cgp.fit(gappy), gappy)
    fills = bands["mean"], operations.by_ridge(gappy), gappy.interpolate(limit_direction="both")
    assert np.argmin([np.sum((own.values - truth.values) ** 2) for own in fills]) == 0
    assert held(bands, truth.values, gappy.values).mean() > 0.88
