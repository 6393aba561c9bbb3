"""The estimates equal independent solutions of the same problems."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet
from statsmodels.tsa.api import VAR

import dask_cgp as cgp
from tests import reference
from tests.estimators.objectives import NODES, RAW, assert_optimal, squares
from tests.option_sets import UNPREPARED


@pytest.mark.parametrize(
    ("nodes", "steps", "lags", "alpha"), [(20, 500, 3, 0.03), (40, 50, 3, 0.1), (8, 90, 1, 0.01)]
)
def test_lasso_var_equals_scikit_learn(nodes, steps, lags, alpha):
    values = cgp.simulate("kr", nodes=nodes, steps=steps, lags=lags)[0].values
    model = cgp.fit(values, lags=lags, method="lasso_var", lambda1=alpha, **UNPREPARED)
    expected = reference.lasso(*reference.lagged(values, lags), alpha)
    np.testing.assert_allclose(reference.coefficients(model), expected, atol=1e-6)
    assert model.attrs["converged"]


def test_duplicated_series_predict_as_in_scikit_learn():
    values = cgp.simulate("kr", nodes=10, steps=300, lags=2)[0].values
    values = np.column_stack([values, values[:, 3], -values[:, 5]])
    with pytest.warns(cgp.FitWarning, match="copies of others .10 of 3, 11 of 5"):
        model = cgp.fit(values, lags=2, method="lasso_var", lambda1=0.02, **UNPREPARED)
    design, targets = reference.lagged(values, 2)
    found, expected = reference.coefficients(model), reference.lasso(design, targets, 0.02)
    # How copies share a weight is arbitrary; the predictions and the norm are not.
    np.testing.assert_allclose(design @ found.T, design @ expected.T, atol=1e-6)
    np.testing.assert_allclose(abs(found).sum(axis=1), abs(expected).sum(axis=1), atol=1e-6)


def test_no_penalty_is_least_squares(data):
    model = cgp.fit(data, lags=2, method="lasso_var", lambda1=0, **UNPREPARED | {"tol": 1e-7})
    expected = VAR(data.values).fit(2, trend="n")
    np.testing.assert_allclose(reference.coefficients(model), np.hstack(expected.coefs), atol=1e-7)
    np.testing.assert_allclose(model["noise_variance"], np.diag(expected.sigma_u_mle))


def test_runs_share_a_graph_and_no_lag_crosses_them(data, small_blocks):
    runs = np.split(data.values, [130, 132, 290])
    model = cgp.fit(runs, lags=2, method="lasso_var", lambda1=0.05, **UNPREPARED)
    expected = reference.lasso(*reference.lagged(runs, 2), 0.05)
    np.testing.assert_allclose(reference.coefficients(model), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("common", "steps", "l1_ratio"), [(0, 150, 1), (10, 150, 1), (1, 20, 1), (1, 150, 0.4)]
)
def test_svar(values, rng, common, steps, l1_ratio):
    values = values[:steps] + common * rng.standard_normal((steps, 1))
    model = cgp.fit(values, method="svar", lambda1=0.15, l1_ratio=l1_ratio, **RAW)
    coefs = cp.Variable((NODES, 3 * NODES))
    groups = sum(cp.sum(cp.norm(coefs[:, node::NODES], 2, axis=1)) for node in range(NODES))
    penalty = l1_ratio * groups + (1 - l1_ratio) * cp.sum_squares(coefs) / 2
    assert_optimal(squares(values, coefs) + 0.15 * penalty, coefs, reference.coefficients(model))
    supports = [matrix.toarray() != 0 for matrix in cgp.filters(model)]
    assert (supports[0] == supports[2]).all()
    assert common == 10 or not supports[0].all()


def test_elastic_net(values):
    model = cgp.fit(values, method="lasso_var", lambda1=0.1, l1_ratio=0.3, **RAW)
    design, targets = reference.lagged(values, 3)
    expected = ElasticNet(0.1, l1_ratio=0.3, fit_intercept=False, tol=1e-13).fit(design, targets)
    np.testing.assert_allclose(reference.coefficients(model), expected.coef_, atol=1e-6)
    residuals = targets - expected.predict(design)
    np.testing.assert_allclose(model["noise_variance"], (residuals**2).mean(axis=0))
