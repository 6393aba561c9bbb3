import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.api import VAR

import dask_cgp as cgp
from jobs.benchmarks import further_questions as cases
from jobs.benchmarks.troubles import troubled
from tests.option_sets import EXACT

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def test_responses_equal_statsmodels(small):
    _, model, theirs = small
    found = cgp.impulse_response(model, [0, 3], steps=4)
    np.testing.assert_allclose(found, theirs.irf(4).irfs[..., [0, 3]], rtol=1e-4, atol=1e-5)


def test_errors_of_responses_are_near_statsmodels(rng):
    matrix = 0.4 * np.eye(5) + cases.acyclic(5, 0.3, 0.5, rng)
    values = cases.autoregression(matrix, rng.standard_normal((2000, 5))) * [1, 10, 0.1, 3, 1]
    with pytest.warns(cgp.FitWarning, match="no standard errors"):
        bands = cgp.impulse_response(cgp.fit(values, lags=2, **EXACT), [0, 3], steps=4, level=0.95)
    errors = (bands["upper"] - bands["lower"]) / 2 / 1.96
    expected = VAR(values).fit(2).irf(4).stderr()[..., [0, 3]]
    np.testing.assert_allclose(errors, expected, rtol=0.25)  # Ours come from 200 draws.


@pytest.mark.slow
def test_intervals_of_responses_cover():
    assert 0.9 <= np.concatenate([cases.coverage(seed) for seed in range(8)]).mean() <= 0.98


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("walks", [False, True])
def test_local_projections_are_those_of_regressions_on_all_lags(walks):
    steps = troubled(["shared shocks"], nodes=6, steps=3000, seed=100).values
    values = steps.cumsum(axis=0) if walks else steps
    found = cgp.impulse_response(cgp.fit(values), 2, steps=5, level=0.95, data=values)
    for step, node in np.ndindex(6, 6):
        now = np.arange(2, len(values) - step)
        controls = np.column_stack([steps[now, 2], steps[now - 1], steps[now - 2]])
        later = values[now + step, node] - walks * values[now - 1, node]
        fit = sm.OLS(later, sm.add_constant(controls)).fit(cov_type="HC1")
        own = found.isel(step=step, node=node)
        assert own["response"].item() == pytest.approx(fit.params[1], abs=0.5 * fit.bse[1] + 1e-6)
        width = (own["upper"] - own["lower"]).item()
        assert width == pytest.approx(2 * 1.96 * fit.bse[1], rel=0.05, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("with_data", [True, False])
def test_bands_hold_where_most_edges_are_too_weak_to_list(with_data):
    hits, listed = [], []
    for seed in range(100, 108):
        process = troubled(nodes=30, steps=500, parents=10, weights=(0.02, 0.08), seed=seed)
        model, matrix = cgp.fit(process.values), process.filters[0].toarray()
        given = {"data": process.values} if with_data else {}
        bands = cgp.impulse_response(model, [0, 1, 2], steps=4, level=0.95, **given)
        true = np.array([np.linalg.matrix_power(matrix, step)[:, :3] for step in range(5)])
        hits.append(((bands["lower"] < true) & (true < bands["upper"])).values[1:])
        listed.append(len(cgp.edges(model, 0.05)) / len(process.edges))
    assert np.mean(listed) < 0.1
    assert (0.92 if with_data else 0.8) <= np.mean(hits) <= 0.98


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_projections_stay_within_runs_and_name_what_they_cannot_do(rng):
    runs = [
        troubled(nodes=5, steps=30, parents=0, seed=0).values + rng.standard_normal((30, 5))
        for _ in range(20)
    ]
    for run in runs:
        run[:, 4] = 1.0
    model = cgp.fit(runs, lags=1)
    with pytest.warns(cgp.FitWarning, match="too short to follow a shock past step 28"):
        found = cgp.impulse_response(model, 0, steps=40, data=runs)
    assert found[29:].isnull().all()
    assert found[:, 4].isnull().all()
    assert found[0, 0] == pytest.approx(1)
    with pytest.raises(cgp.InputError, match="set 4 aside"):
        cgp.impulse_response(model, 4, data=runs)
    with pytest.warns(cgp.FitWarning, match="no effect without data"):
        cgp.impulse_response(model, 0, time="t")
