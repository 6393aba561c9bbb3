import numpy as np
import pytest

from dask_cgp.numerics import spans
from dask_cgp.numerics.dot_products import window_products


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 5, 11, 12, 13, 37])
@pytest.mark.parametrize("steps", [1, 7, 64, 301])
def test_window_products_are_the_dense_formula(rng, count, steps):
    series, last = rng.standard_normal((9, steps + 5)), rng.standard_normal(steps)
    rows, starts, roots = (
        rng.integers(9, size=count),
        rng.integers(6, size=count),
        rng.random(steps),
    )
    windows = [series[row, start:][:steps] for row, start in zip(rows, starts, strict=True)]
    kept = rng.random(steps) < 0.8
    table, stretches = np.array([*windows, last]) * roots * kept, spans.flagged(kept)
    found = window_products(series, rows, starts, last, roots, stretches, 0.3)
    np.testing.assert_allclose(found, 0.3 * table @ table.T, atol=1e-12)
