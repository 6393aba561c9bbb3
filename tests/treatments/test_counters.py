import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.treatments.counters import Counters
from jobs.benchmarks import records
from jobs.benchmarks.troubles import FURTHER_TROUBLES, TROUBLES, troubled
from tests.troubles import decision, discoveries, paired, passes_over

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize("daily", [False, True])
def test_counters_are_fitted_by_their_increments(rng, daily):
    values, true = paired(rng, 10, 1920)
    totals = records.counters(values, rng)
    if daily:
        totals = (values + 6).reshape(-1, 24, 10).cumsum(axis=1).reshape(-1, 10)
    totals[:, 8:] = values[:, 8:]
    with pytest.warns(cgp.ChoiceWarning, match="8 nodes .* only rise but for resets"):
        model = cgp.fit(totals)
    assert discoveries(model) == true
    assert decision(model, "counters")["value"] == tuple(range(8))
    assert "counter" not in cgp.fit(totals, transform=None)

    errors, rises = (cgp.predict(model, totals) - totals)[1:, :8], np.diff(totals, axis=0)[:, :8]
    assert np.nanmean(errors[rises > 0] ** 2) < 1.1
    ahead = cgp.forecast(model, totals, steps=50)["mean"].values[:, :8]
    np.testing.assert_allclose(ahead[-1] - ahead[-2], np.median(rises), rtol=0.15)
    np.testing.assert_allclose(ahead[0] - totals[-1, :8], np.median(rises), atol=3)


@pytest.mark.parametrize("trouble", [*TROUBLES, *FURTHER_TROUBLES])
def test_nothing_else_passes_for_a_counter(trouble):
    values = troubled([trouble], nodes=30).values
    record = passes_over(np.hstack([values, -values, values + np.arange(2000)[:, None]])).record
    assert Counters.detect(record).value is None


def test_nor_does_growth_with_an_early_setback(rng):
    passes = passes_over(np.exp(rng.normal(0.04, 0.02, (64, 200)).cumsum(axis=0)))
    assert Counters.detect(passes.record).value is None


def test_totals_with_small_revisions_are_counters(rng):
    values, true = paired(rng, 8, 900, 0.45)
    totals = (40 + 8 * values).round().clip(0).cumsum(axis=0)
    totals -= (rng.integers(50, 200, values.shape) * (rng.random(values.shape) < 0.01)).cumsum(0)
    model = cgp.fit(totals)
    assert model["counter"].all()
    assert len(discoveries(model) ^ true) <= 1


def test_resets_are_seen_before_cells_are_averaged(rng):
    totals = records.counters(paired(rng, 8, 900, 0.45)[0], rng)
    regions = ["A", "B", "A", "B", "C", "D", "C", "D"]
    with pytest.warns(cgp.ChoiceWarning, match="8 cells .* only rise but for resets"):
        model = cgp.fit(totals, regions=dict(enumerate(regions)))
    assert discoveries(model) == {("A", "B"), ("C", "D")}
