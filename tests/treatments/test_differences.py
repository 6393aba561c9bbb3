import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.stattools import adfuller

import dask_cgp as cgp
from dask_cgp.numerics.unit_roots import unit_root_scores
from dask_cgp.treatments.differences import Differences
from jobs.benchmarks.troubles import troubled
from tests import reference
from tests.troubles import decision, passes_over


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_a_differenced_model_is_a_var_in_the_levels():
    values = troubled(["walks"], nodes=8, steps=800).values
    model = cgp.fit(values)
    assert model["differenced"].all()
    np.testing.assert_array_equal(cgp.adjacency(model).toarray(), cgp.filters(model)[0].toarray())
    design, _ = reference.lagged(values, lags := model.attrs["lags"])
    drift = np.asarray(cgp.predict(model, values))[lags:] - design @ reference.coefficients(model).T
    assert np.ptp(drift, axis=0).max() < 1e-9


@pytest.mark.parametrize("carry", [0.7, 1.0])
def test_the_unit_root_test_is_that_of_statsmodels(rng, carry):
    values = lfilter([1], [1, -carry], rng.standard_normal(500))
    expected = adfuller(values, maxlag=4, autolag=None)[0]
    assert unit_root_scores(values[:, None], 4)[0] == pytest.approx(expected)


def flagged(values, **options):
    found = Differences.detect(passes_over(values, **options).record).value
    return [] if found is None else np.flatnonzero(found.walks).tolist()


def test_all_of_a_panel_of_walks_are_differenced_and_of_a_mixed_one_only_the_walks(rng):
    shocks = rng.standard_normal((1500, 60))
    assert flagged(shocks.cumsum(axis=0)) == list(range(60))
    values = lfilter([1], [1, -0.85], shocks, axis=0)
    assert flagged(values) == []
    values[:, :20] = shocks[:, :20].cumsum(axis=0)
    assert max(flagged(values)) < 20
    assert len(flagged(values)) >= 16  # The test takes one walk in twenty for none.
    assert flagged(values, lags=1) == flagged(values[:30]) == []


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_the_warning_and_the_choice_use_one_test(rng):
    values = rng.standard_normal((1000, 20))
    values[:, :8] = values[:, :8].cumsum(axis=0)
    assert (
        cgp.fit(values, lags=2, transform=None).attrs["random_walks"] == len(flagged(values)) >= 6
    )


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_walks_that_are_tied_together_keep_their_levels(rng):
    values = troubled(["tied walks"], nodes=6, steps=1200, parents=0).values
    assert len(flagged(values)) == 6
    chosen = decision(cgp.fit(values), "differences")
    assert chosen["value"] == ()
    assert chosen["tried"]["6 differenced"] > chosen["tried"]["0 differenced"] == 1
