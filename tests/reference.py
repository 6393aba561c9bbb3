"""Slow, plain formulas to test against. Nothing here calls the package's numerics."""

import numpy as np
from sklearn.linear_model import Lasso

import dask_cgp as cgp


def lagged(runs, lags):
    """Return the design `[x[k - 1], ..., x[k - M]]` and the targets of one run or of several."""
    runs = runs if isinstance(runs, list) else [runs]
    steps = [(run, k) for run in runs for k in range(lags, len(run))]
    design = [np.concatenate([run[k - lag] for lag in range(1, lags + 1)]) for run, k in steps]
    return np.array(design), np.array([run[k] for run, k in steps])


def lasso(design, targets, alpha):
    solver = Lasso(alpha, fit_intercept=False, tol=1e-14, max_iter=10**6, precompute=True)
    return solver.fit(design, targets).coef_


def detrended(values, degree):
    steps = np.linspace(-1, 1, len(values))
    return values - np.vander(steps, degree + 1) @ np.polyfit(steps, values, degree)


def polynomial_filters(adjacency, c):
    powers = [np.linalg.matrix_power(adjacency, j) for j in range(c.shape[1])]
    return [sum(weight * power for weight, power in zip(row, powers, strict=True)) for row in c]


def companion_radius(filters):
    nodes, width = len(filters[0]), len(filters) * len(filters[0])
    companion = np.vstack([np.hstack(filters), np.eye(width - nodes, width)])
    return np.abs(np.linalg.eigvals(companion)).max()


def coefficients(model):
    return np.hstack([matrix.toarray() for matrix in cgp.filters(model)])


def pairs(table):
    return set(zip(table["source"], table["target"], strict=True))


def assert_same_model(one, other, atol=1e-7):
    np.testing.assert_allclose(coefficients(one), coefficients(other), atol=atol)
    np.testing.assert_allclose(one["noise_variance"], other["noise_variance"], rtol=100 * atol)
    assert one["status"].values.tolist() == other["status"].values.tolist()
