import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_cgp.numerics import spans
from dask_cgp.numerics.moments.lagged_products import Moments, lagged_products
from dask_cgp.numerics.preprocessing import Basis
from tests import reference


@given(
    st.lists(st.integers(1, 30), min_size=1, max_size=4),
    st.integers(1, 4),
    st.integers(1, 25),
    st.integers(0, 2),
)
def test_moments_add_across_any_blocks_and_origins(lengths, lags, block, degree):
    rng = np.random.default_rng(block)
    runs = spans.end_to_end(np.array([*lengths, lags + 2]))
    steps, nodes = spans.total_length(runs), 3
    values = rng.standard_normal((steps, nodes))
    basis = Basis(steps, degree).at(np.arange(steps))
    parts = []
    for start in range(0, steps, block):
        if len(own := spans.clip(spans.predictable(runs, lags), start, start + block)):
            origin = rng.standard_normal((degree + 1, nodes))
            z = np.hstack([values - basis @ origin, basis])
            parts.append(Moments.of(z, 0, own, lags, origin))
    trend, kept, scale = rng.standard_normal((degree + 1, nodes)), [0, 2], np.array([2.0, 0.5])

    found = Moments.total(parts, trend).covariances(np.array(kept), scale)

    clean = (values - basis @ trend)[:, kept] / scale
    design, targets = reference.lagged([clean[start:stop] for start, stop in runs], lags)
    expected = targets.T @ targets, targets.T @ design, design.T @ design
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other / len(design), atol=1e-10)


@pytest.mark.parametrize(
    ("steps", "columns", "lags"), [(3, 4, 5), (50, 7, 1), (201, 512, 2), (733, 550, 7)]
)
def test_lagged_products_match_plain_products(rng, steps, columns, lags):
    z = rng.standard_normal((steps, columns))
    expected = [z[lag:].T @ z[: max(steps - lag, 0)] for lag in range(lags + 1)]
    np.testing.assert_allclose(lagged_products(z, lags), expected, atol=1e-10)
