import numpy as np
import pytest

from dask_cgp.numerics.solvers.lasso import solve_mcp


@pytest.mark.parametrize("free", [0, 3, 12])
@pytest.mark.parametrize("concavity", [0.0, 0.5])
def test_mcp_rows_are_stationary(rng, free, concavity):
    design = rng.standard_normal((200, 12)) + rng.standard_normal((200, 1))
    target = design @ rng.choice([0, 0, 0.15, -1], 12) + rng.standard_normal(200)
    gram, linear = design.T @ design / 200, target @ design / 200
    penalty, coef = rng.permutation(0.1 * (np.arange(12) >= free)), np.zeros(12)

    solve_mcp(gram, linear, penalty, np.full(12, concavity), coef, np.empty(12), 0.0, 1e-9)

    slope, limit = linear - gram @ coef, (penalty - concavity * abs(coef)).clip(0)
    np.testing.assert_allclose(slope[coef != 0], (limit * np.sign(coef))[coef != 0], atol=1e-8)
    assert (abs(slope) <= limit + 1e-8).all()
    assert free == 12 or (coef == 0).any()
