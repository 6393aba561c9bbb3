import numpy as np
import pytest

from dask_cgp.numerics.moments.window_products import Windows, window_moments, window_residuals


@pytest.mark.parametrize("steps", [1, 7, 64, 1301])
def test_moments_and_residuals_are_the_dense_formulas(rng, steps):
    sizes = np.array([0, 1, 2, 3, 4, 5, 11, 12, 13, 37])
    indptr, series = np.append(0, sizes.cumsum()), rng.standard_normal((9, steps + 5))
    nodes, starts = rng.integers(9, size=sizes.sum()), rng.integers(6, size=sizes.sum())
    present = rng.standard_normal((len(sizes), steps))
    present[rng.random(present.shape) < 0.2] = np.nan
    live, coefs = rng.random(steps) * (rng.random(steps) < 0.8), rng.standard_normal(sizes.sum())
    windows = Windows(series, nodes, starts, indptr, present, live)
    moments, residuals = np.empty(((sizes + 1) ** 2).sum()), np.empty(present.shape)

    window_moments(windows, moments)
    window_residuals(windows, coefs, residuals)

    for row, square in enumerate(np.split(moments, ((sizes + 1) ** 2).cumsum()[:-1])):
        own, counts = slice(*indptr[row : row + 2]), ~np.isnan(present[row]) & (live > 0)
        pairs = zip(nodes[own], starts[own], strict=True)
        table = np.array([*(series[node, start:][:steps] for node, start in pairs), present[row]])
        table = np.where(counts, table * live, 0.0)
        expected = table @ table.T / max(counts.sum(), 1)
        np.testing.assert_allclose(square, expected.ravel(), atol=1e-12)
        np.testing.assert_allclose(residuals[row], table[-1] - coefs[own] @ table[:-1], atol=1e-12)
