import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.treatments.run_profile import RunProfile
from jobs.benchmarks import records
from jobs.benchmarks.troubles import troubled
from tests.troubles import decision, discoveries, paired, passes_over

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_a_response_to_a_stimulus_makes_no_edges_and_is_predicted(rng):
    values, true = paired(rng, 10, 4000)
    runs = records.shared_response(values, rng)
    with pytest.warns(cgp.ChoiceWarning, match="all runs share .* run_profile=False"):
        model = cgp.fit(runs[:60])
    assert len(discoveries(model) ^ true) <= 1
    assert len(discoveries(cgp.fit(runs[:60], run_profile=False)) ^ true) > 1
    assert decision(model, "run profile")["value"] is True
    assert np.nanmean((np.array(cgp.predict(model, runs[60:])) - runs[60:]) ** 2) < 1.08
    ahead = cgp.forecast(model, runs[-1][:10], steps=35)["mean"].values
    np.testing.assert_allclose(ahead[10:], np.mean(runs[:60], axis=0)[20:45], atol=0.2)


def test_firms_that_start_in_different_years_are_lined_up_by_year(rng):
    effects, firms = 2 * rng.standard_normal((20, 6)), []
    for start in rng.integers(8, size=150):
        values, true = paired(rng, 6, 12)
        years = pd.RangeIndex(2000 + start, 2012 + start, name="year")
        firms.append(pd.DataFrame(values + effects[start : start + 12], years))
    model = cgp.fit(firms)
    assert len(discoveries(model) ^ true) <= 1
    errors = [cgp.predict(model, firm) - firm for firm in firms[:20]]
    assert np.nanmean(np.square(errors)) < 1.2


@pytest.mark.parametrize("troubles", [[], ["walks"], ["shared shocks"], ["rare"], ["drivers"]])
@pytest.mark.parametrize("runs", [8, 40])
def test_pieces_of_one_record_share_no_profile(troubles, runs):
    pieces = (np.split(troubled(troubles, nodes=12, seed=s).values, runs) for s in range(5))
    assert not any(RunProfile.detect(passes_over(own).record).value for own in pieces)


def test_a_stimulus_that_is_given_as_a_driver_keeps_its_effect(rng):
    stimulus = (np.arange(50) % 25 > 15).astype(float)
    runs = [run + 3 * stimulus[:, None] for run in np.split(paired(rng, 6, 1000, 0)[0], 20)]
    with pytest.warns(cgp.FitWarning, match="pass run_profile=True"):
        model = cgp.fit(runs, exog=[stimulus] * 20, lags=1)
    np.testing.assert_allclose(model["exog_weight"].values[:, 0, 0], 3, atol=0.5)


def test_too_few_runs_cannot_take_over_the_profile(rng):
    runs = records.shared_response(paired(rng, 6, 1000)[0], rng)
    with pytest.warns(cgp.FitWarning, match="run profile is not taken off these data"):
        assert "run_profile" not in cgp.fit(runs[:3], like=cgp.fit(runs))


def test_runs_that_recover_from_a_common_start_keep_their_course(rng):
    runs = rng.standard_normal((40, 25, 10))
    runs[:, 0] += 8 * rng.standard_normal(10)
    for step in range(1, 25):
        runs[:, step] += 0.7 * runs[:, step - 1]
        runs[:, step, 1::2] += 0.3 * runs[:, step - 1, ::2]
    measured = list(runs + rng.standard_normal(runs.shape))
    found = RunProfile.detect(passes_over(measured).record)
    assert found.value is None
    assert "recover" in found.evidence


def test_a_response_of_a_few_runs_is_not_shared(rng):
    runs = np.split(paired(rng, 10, 1000)[0], 10)
    runs[:3] = [run + 12 * (np.arange(100) // 10 == 4)[:, None] for run in runs[:3]]
    assert RunProfile.detect(passes_over(runs).record).value is None
