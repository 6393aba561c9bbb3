import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.treatments.run_levels import RunLevels
from jobs.benchmarks.troubles import troubled
from tests.option_sets import EXACT
from tests.reference import assert_same_model
from tests.troubles import decision, discoveries, paired, passes_over, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def subjects(rng, runs=40, steps=50, weight=0.3, spread=1.0):
    levels = spread * (rng.standard_normal((runs, 1, 8)) + rng.standard_normal((runs, 1, 1)))
    return [paired(rng, 8, steps, weight)[0] + level for level in levels]


def has_levels(runs):
    return RunLevels.detect(passes_over(runs).record).value is not None


def test_levels_of_subjects_make_no_edges(rng):
    runs, true = subjects(rng), paired(rng, 8, 1)[1]
    with pytest.warns(cgp.ChoiceWarning, match="run_levels=False"):
        model = cgp.fit(runs)
    assert discoveries(model) == true
    assert decision(model, "run levels")["value"] is True
    assert summary_of(model)["Levels"] == "each run has its own"
    assert discoveries(cgp.fit(runs, run_levels=False, factors=0)) - true
    assert_same_model(cgp.fit(runs, like=model), model, atol=1e-4)


@pytest.mark.parametrize("troubles", [[], ["rhythms"], ["walks"], ["shared shocks"]])
@pytest.mark.parametrize("runs", [4, 40])
def test_pieces_of_one_record_have_one_level(troubles, runs):
    records = (troubled(troubles, nodes=12, seed=seed).values for seed in range(5))
    assert sum(has_levels(np.split(values, runs)) for values in records) <= 1


@pytest.mark.parametrize(("runs", "steps", "spread"), [(2, 500, 1), (40, 50, 0.3), (30, 12, 100)])
def test_levels_are_noticed(rng, runs, steps, spread):
    assert has_levels(subjects(rng, runs, steps, spread=spread))


def test_short_runs_do_not_bias_the_own_lags(rng):
    runs = subjects(rng, 400, 20, weight=0)
    found = cgp.adjacency(cgp.fit(runs, lags=1, run_levels=True, **EXACT)).diagonal().mean()
    centred = [run - run.mean(axis=0) for run in runs]
    plain = cgp.adjacency(cgp.fit(centred, lags=1, **EXACT)).diagonal().mean()
    assert plain < 0.34
    assert found == pytest.approx(0.4, abs=0.02)


def test_a_new_run_gets_its_own_level_from_its_past_alone(rng, monkeypatch):
    model, new = cgp.fit(subjects(rng)), paired(rng, 8, 700)[0]
    predicted = cgp.predict(model, new + 1000)
    np.testing.assert_allclose(predicted - 1000, cgp.predict(model, new), atol=1e-8)
    np.testing.assert_allclose(cgp.predict(model, new[:30] + 1000), predicted[:30])
    assert np.mean((predicted - 1000 - new)[20:] ** 2) < 1.08
    ahead = cgp.forecast(model, new[:-1] + 1000, steps=40)["mean"].values
    np.testing.assert_allclose(ahead[0], predicted[-1])
    np.testing.assert_allclose(ahead[-1], 1000, atol=0.4)
    monkeypatch.setattr("dask_cgp.engine.series.BLOCK_VALUES", 8)
    lazy = xr.DataArray(np.tile(new + 1000, (3, 1)), dims=("time", "node"))
    np.testing.assert_allclose(cgp.predict(model, lazy.chunk(time=99)), cgp.predict(model, lazy))


def test_lazy_runs_with_gaps(rng, monkeypatch):
    runs = xr.DataArray(subjects(rng, 10, 200), dims=("trial", "time", "node"))
    runs[3, :, 0] = runs[5, :120, 1] = np.nan
    expected = cgp.fit(runs, lags=1)
    monkeypatch.setattr("dask_cgp.engine.series.BLOCK_VALUES", 8 * 77)
    assert_same_model(cgp.fit(runs.chunk(trial=1), lags=1), expected, atol=1e-5)
    assert discoveries(expected) == paired(rng, 8, 1)[1]


def test_a_driver_keeps_its_effect(rng):
    drivers = [rng.standard_normal(50) + 0.8 * rng.standard_normal() for _ in range(40)]
    runs = [run + own[:, None] for run, own in zip(subjects(rng, weight=0), drivers, strict=True)]
    model = cgp.fit(runs, exog=drivers, lags=1)
    assert model.attrs["run_levels"]
    np.testing.assert_allclose(model["exog_weight"].values[:, 0, 0], 1, atol=0.08)
    errors = np.array(cgp.predict(model, runs, exog=drivers)) - runs
    assert np.mean(errors[:, 20:] ** 2) < 1.12
    doses = [np.full(50, float(run % 2)) for run in range(40)]
    with pytest.warns(cgp.FitWarning, match="pass run_levels=True"):
        assert "run_levels" not in cgp.fit(runs, exog=doses, lags=1).attrs
