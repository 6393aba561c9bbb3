"""The estimators' objectives in cvxpy, for the series of the `values` fixture."""

import cvxpy as cp
import pytest

from tests import reference

RAW = {"lags": 3, "detrend": None, "standardize": False, "tol": 1e-8}
NODES = 8


def squares(values, coefs):
    design, targets = reference.lagged(values, 3)
    return cp.sum_squares(targets - design @ coefs.T) / (2 * len(design))


def assert_optimal(objective, variable, found):
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    variable.value = found
    assert objective.value == pytest.approx(best, rel=1e-6)
