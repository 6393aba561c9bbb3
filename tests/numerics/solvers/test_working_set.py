import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from dask_cgp.numerics.moments.covariances import GramDesign
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.solvers.working_set import solve_rows
from tests import reference


def regression(rng, steps, width, rows=3, common=0.0):
    design = rng.standard_normal((steps, width)) + common * rng.standard_normal((steps, 1))
    truth = rng.standard_normal((rows, width)) * (rng.random((rows, width)) < 0.2)
    targets = design @ truth.T + rng.standard_normal((steps, rows))
    moments = design.T @ design, targets.T @ design, (targets**2).sum(axis=0)
    return design, targets, GramDesign(*(part / steps for part in moments))


@given(
    st.integers(5, 120),
    st.integers(1, 200),
    st.sampled_from([0.0, 1.0, 30.0]),
    st.sampled_from([1e-3, 0.05, 1.0]),
)
def test_solution_is_optimal_whatever_the_shape_and_collinearity(steps, width, common, level):
    design, targets, problem = regression(np.random.default_rng(steps), steps, width, 3, common)
    penalty = Penalty(np.full((1, 3), level), np.ones(width))
    (fit,) = solve_rows(problem, np.arange(3), penalty, 1e-6)

    coefs = fit.coefs.toarray()
    residuals = targets - design @ coefs.T
    slope = residuals.T @ design / steps / level
    assert np.abs(slope).max() <= 1 + 2e-6
    np.testing.assert_allclose(slope[coefs != 0], np.sign(coefs[coefs != 0]), atol=2e-6)
    np.testing.assert_allclose(fit.mean_square, (residuals**2).mean(axis=0), atol=1e-7)
    assert fit.violation.max() <= 1e-6


def test_each_point_of_a_path_matches_scikit_learn(rng):
    design, targets, problem = regression(rng, 300, 150, common=1.0)
    levels = np.geomspace(2, 0.02, 6)
    penalty = Penalty(np.outer(levels, np.ones(3)), np.ones(150))
    for fit, level in zip(solve_rows(problem, np.arange(3), penalty, 1e-9), levels, strict=True):
        expected = reference.lasso(design, targets, level)
        np.testing.assert_allclose(fit.coefs.toarray(), expected, atol=1e-6)


def test_weights_reductions_and_a_start_match_cvxpy(rng):
    design, targets, problem = regression(rng, 80, 30)
    weights = rng.uniform(0.5, 2, 30)
    weights[4] = np.inf
    reductions = rng.choice([0, 0, 0.5, 1], (3, 30))
    reductions[:, 4] = 0
    start = rng.standard_normal((3, 30)) * (rng.random((3, 30)) < 0.3) * np.isfinite(weights)
    levels = np.array([[0.1, 0.3, 0.05]])
    penalty = Penalty(levels, weights, csr_array(reductions))

    (fit,) = solve_rows(problem, np.arange(3), penalty, 1e-9, csr_array(start))

    coefs = cp.Variable((3, 30))
    prices = levels.T * np.nan_to_num(weights, posinf=0) * (1 - reductions)
    loss = cp.sum_squares(targets - design @ coefs.T) / 160
    objective = cp.Minimize(loss + cp.sum(cp.multiply(prices, cp.abs(coefs))))
    best = cp.Problem(objective, [coefs[:, 4] == 0]).solve(solver="CLARABEL")
    coefs.value = fit.coefs.toarray()
    assert objective.value == pytest.approx(best, rel=1e-7)
    assert not coefs.value[:, 4].any()
