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
