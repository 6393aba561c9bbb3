import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.multivariate.factor_rotation import rotate_factors

from dask_cgp.numerics.modes import regions_of, varimax


@pytest.mark.parametrize("seed", range(3))
def test_varimax_agrees_with_statsmodels(seed):
    rng = np.random.default_rng(seed)
    simple = rng.normal(0, 0.1, (60, 4)) + np.eye(4)[np.arange(60) % 4] * rng.uniform(1, 3, (60, 1))
    loadings = simple @ np.linalg.qr(rng.normal(size=(4, 4)))[0]
    sizes = np.linalg.norm(loadings, axis=1, keepdims=True)
    theirs = rotate_factors(loadings / sizes, "varimax", tol=1e-10)[0] * sizes
    ours = varimax(loadings)
    matched = theirs[:, np.abs(ours.T @ theirs).argmax(axis=1)]
    np.testing.assert_allclose(np.abs(ours), np.abs(matched), atol=1e-3)


def test_the_two_poles_of_a_mode_are_not_averaged():
    loadings = np.array([[3, 0], [3, 0], [-3, 0], [-3, 0], [0.1, 0.5]])
    regions = regions_of(loadings, np.ones(5))
    assert regions[0] == regions[1] != regions[2] == regions[3]


@given(st.integers(0, 1000), st.integers(2, 8), st.integers(0, 20))
def test_each_mode_can_be_given_a_region(seed, modes, more_cells):
    rng = np.random.default_rng(seed)
    loadings = rng.random((modes + more_cells, modes)) * 0.3 ** np.arange(modes)
    regions = regions_of(loadings, np.ones(len(loadings)), one_each=True)
    assert np.unique(regions).tolist() == list(range(modes))
