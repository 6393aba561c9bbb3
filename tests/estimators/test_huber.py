import cvxpy as cp
import numpy as np
import pytest

import dask_cgp as cgp
from tests import reference
from tests.estimators.objectives import NODES, RAW, assert_optimal


def heavy_tailed(nodes, steps, rng):
    truth = cgp.simulate("kr", nodes=nodes, steps=1)[1]
    coefs, values = reference.coefficients(truth), rng.standard_t(3, (steps, nodes))
    for k in range(3, steps):
        values[k] += coefs @ values[k - 3 : k][::-1].ravel()
    return values, truth


def test_huber(rng, small_blocks):
    values, _ = heavy_tailed(NODES, 150, rng)
    model = cgp.fit(values, method="lasso_var", loss="huber", lambda1=0.05, **RAW)
    design, targets = reference.lagged(values, 3)
    coefs = cp.Variable((NODES, 3 * NODES))
    residuals, thresholds = targets - design @ coefs.T, model["huber_threshold"].values
    loss = sum(cp.sum(cp.huber(residuals[:, n], thresholds[n])) for n in range(NODES))
    objective = loss / (2 * len(design)) + 0.05 * cp.sum(cp.abs(coefs))
    assert_optimal(objective, coefs, reference.coefficients(model))
    np.testing.assert_allclose(model["noise_variance"], (residuals.value**2).mean(axis=0))
    assert 0.1 < (abs(residuals.value) > thresholds).mean() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["refined", "simplified", "svar", "extended"])
def test_huber_beats_squares_on_heavy_tails(rng, method):
    values, truth = heavy_tailed(20, 1000, rng)
    options = {"lags": 3, "method": method, "lambda1": 0.05 if method == "refined" else 0.02}
    robust, plain = (
        cgp.score(cgp.fit(values, loss=loss, **options), truth) for loss in ("huber", "squared")
    )
    assert robust["a_error"] < 0.85 * plain["a_error"]
