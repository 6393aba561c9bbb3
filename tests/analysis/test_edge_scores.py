from importlib import import_module

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from scipy.integrate import odeint

import dask_cgp as cgp
from dask_cgp.inference.plain_scores import _wald_tests
from jobs.benchmarks.troubles import troubled
from jobs.scorecard import measures
from jobs.scorecard.cases import Draw


@pytest.fixture
def tests_alone(monkeypatch):
    """Leave the plain regressions out of the blend."""
    module = import_module("dask_cgp.analysis.edge_scores")
    monkeypatch.setattr(module, "with_plain_views", lambda tested, *_: tested)


@pytest.mark.parametrize("method", ["refined", "simplified", "lasso_var"])
def test_edge_scores_separate_edges_from_the_rest(method):
    data, truth = cgp.simulate("pl", nodes=60, steps=4000, lags=2)
    scores = cgp.edge_scores(cgp.fit(data, lags=2, method=method), data)
    true = cgp.adjacency(truth).toarray()
    assert scores.dims == ("target", "source")
    assert scores.chunks
    assert scores.values[true == 0].std() == pytest.approx(1, abs=0.15)
    assert (scores.values * np.sign(true))[abs(true) > 0.1].min() > 3


def test_edge_scores_agree_with_z_and_keep_every_node(tests_alone, data):
    data[:, 3] = 0
    with pytest.warns(cgp.FitWarning, match="Set aside"):
        model = cgp.fit(data, lags=2)
    scores, table = cgp.edge_scores(model, data[:, ::-1]), cgp.edges(model)
    listed = scores.sel({end: xr.DataArray(table[end].tolist()) for end in ("source", "target")})
    np.testing.assert_allclose(listed, table["z"], atol=1e-8)
    assert scores.isnull().sum() == 23
    assert scores.sel(source="d").isnull().all()


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_edge_scores_see_every_delay(tests_alone, free, free_values):
    table, scores = cgp.edges(free, fdr=0.01), cgp.edge_scores(free, free_values).values
    assert (table["lag"] > 1).any()
    np.testing.assert_allclose(scores[table["target"], table["source"]], table["z"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber"},
        {"unpenalized": [("a", "f"), ("k", "c"), ("b", "c")]},
        {"forbidden": [("a", None), ("d", "e")]},
    ],
)
def test_the_score_of_an_edge_is_its_z(tests_alone, data, rng, tmp_path, options):
    data = data + data.values.std(axis=0) * rng.standard_t(2, data.shape).clip(-9, 9) / 5
    cgp.save(cgp.fit(data, lags=2, lambda1=0.08, despike=False, **options), tmp_path / "r")
    model = cgp.load(tmp_path / "r")
    table = cgp.edges(model)
    scores = cgp.edge_scores(model, data[:, ::-1]).to_series()
    found = scores[list(zip(table["target"], table["source"], strict=True))]
    np.testing.assert_allclose(found, table["z"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("factors", [0, 2, "auto"])
@pytest.mark.parametrize("driven", [False, True])
def test_an_edge_scores_its_z_with_drivers_and_factors(tests_alone, rng, driven, factors):
    drivers = rng.standard_normal((800, 2))
    values = troubled(["drivers"], nodes=24, steps=800).values + drivers @ rng.normal(
        0, 0.5, (2, 24)
    )
    exog = drivers if driven else None
    table = cgp.edges(model := cgp.fit(values, exog=exog, factors=factors))
    scores = cgp.edge_scores(model, values, exog=exog).values[table["target"], table["source"]]
    # Edges that the tests added are there from the start now, so a row may select other terms.
    assert table["target"][abs(scores - table["z"]) > 0.01].nunique() <= 1


def test_the_wald_view_is_statsmodels_likelihood_ratio(rng):
    values, driver = troubled(["delays"], nodes=4, steps=303).values, rng.standard_normal((300, 1))
    past, now = np.hstack([driver, *(values[3 - lag : -lag] for lag in (1, 2, 3))]), values[3:]
    moments = past.T @ past / 300, now.T @ past / 300, (now**2).mean(axis=0)
    scores = _wald_tests(*moments, 300, 4, 3)[:, 0]
    for order, target, source in np.ndindex(scores.shape):
        own = past[:, : 5 + 4 * order]
        full = sm.OLS(now[:, target], own).fit()
        without = sm.OLS(now[:, target], np.delete(own, np.s_[1 + source :: 4], axis=1)).fit()
        ratio = full.compare_lr_test(without)[0] * full.df_resid / 300
        expected = stats.norm.isf(stats.chi2.sf(ratio, order + 1) / 2)
        assert scores[order, target, source] == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(("forcing", "step"), [(10, 0.05), (10, 0.1), (40, 0.05)])
def test_lorenz_96_is_ranked_as_well_as_by_a_plain_var(rng, forcing, step):
    def slope(x, _):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing

    values = odeint(slope, rng.normal(0, 0.01, 20), step * np.arange(1500))[500:]
    edges = {((node + offset) % 20, node) for node in range(20) for offset in (-2, -1, 1)}
    draw = Draw(values + rng.normal(0, 0.1, values.shape), edges)
    assert measures.auroc(cgp.fit(draw.data), draw) >= measures.best_var_auroc(draw) - 0.02


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_an_outside_driver_makes_no_score_in_any_view(rng):
    driver = np.convolve(rng.standard_normal(1009), np.ones(10), "valid")
    values = rng.standard_normal((1000, 10)) + driver[:, None] * (np.arange(10) < 3)
    values[300:350, 1] = np.nan
    scores = cgp.edge_scores(cgp.fit(values, exog=driver), values, exog=driver).values
    assert np.abs(scores[~np.eye(10, dtype=bool)]).max() < 3.5
