import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dask_cgp.numerics.sparse_products import add_product


@given(
    st.integers(1, 40),
    st.integers(1, 20),
    st.integers(1, 130),
    st.sampled_from([0.0, 0.05, 0.9]),
    st.sampled_from([np.float32, np.float64]),
)
def test_sparse_product_matches_scipy(rows, inner, width, density, dtype):
    rng = np.random.default_rng(width)
    matrix = sparse.random_array((rows, inner), density=density, rng=rng, format="csr")
    dense, start = rng.standard_normal((inner, width)), rng.standard_normal((rows, width))
    total = add_product(start.astype(dtype), matrix, dense)
    np.testing.assert_allclose(total, start + matrix @ dense, atol=100 * np.finfo(dtype).eps)
