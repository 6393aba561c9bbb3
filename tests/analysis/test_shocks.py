import numpy as np
import pytest
from statsmodels.tsa.api import VAR

import dask_cgp as cgp
from jobs.benchmarks import further_questions as cases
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
