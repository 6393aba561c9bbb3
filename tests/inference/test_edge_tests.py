import numpy as np
import pytest
from scipy.signal import lfilter

import dask_cgp as cgp
from tests.reference import pairs


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Placebo")
@pytest.mark.parametrize(("memory", "common"), [(0.0, 0.0), (0.9, 0.0), (0.9, 1.0)])
def test_no_graph_gives_no_edges(memory, common):
    alarms = 0
    for seed in range(20):
        shocks = np.random.default_rng(seed).standard_normal((600, 21))
        values = lfilter([1], [1, -memory], shocks[:, 1:] + common * shocks[:, :1], axis=0)
        alarms += len(cgp.edges(cgp.fit(values, lags=2), fdr=0.05)) > 0
    assert alarms <= 3  # One is expected.


def test_a_weak_penalty_does_not_flatter_the_edges():
    data, truth = cgp.simulate("kr", nodes=100, steps=1000)
    model = cgp.fit(data, lags=3, lambda1=0.02)
    found = pairs(cgp.edges(model, fdr=0.05))
    assert len(cgp.edges(model)) > 5 * len(found)
    assert len(found - pairs(cgp.edges(truth))) < 0.1 * len(found)


def short_field(rng, shared):
    """Return 40 steps of 1,500 series. The first 100 drive the next, and all may share a wave."""
    values = rng.standard_normal((40, 1500))
    values[1:, 100:200] += 2.5 * values[:-1, :100]
    return values + shared * np.sin(np.arange(40)[:, None] * 0.6 + rng.uniform(0, 7, 1500))


@pytest.mark.slow
def test_sources_that_claim_the_same_variance_are_listed_once_and_not_trusted(rng):
    options = {"factors": 0, "own_lags": 0, "max_delay": 0, "lags": 1}
    with pytest.warns(cgp.FitWarning) as caught:
        model = cgp.fit(short_field(rng, shared=2.5), **options)
    assert any("steps can tell apart" in str(own.message) for own in caught)
    assert not model.attrs["trusted"]
    assert cgp.edges(model, fdr=0.05).groupby("target").size().quantile(0.95) <= 3
    assert "more series than" in dict(cgp.summary(model).lines)["q-values"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_few_steps_of_separate_sources_are_trusted_and_show_their_edges(rng):
    model = cgp.fit(short_field(rng, shared=0.0))
    found, true = pairs(cgp.edges(model, fdr=0.05)), {(n, n + 100) for n in range(100)}
    assert model.attrs["trusted"]
    assert len(found & true) > 90 > 8 * len(found - true)
