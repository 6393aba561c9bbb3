import numpy as np
from scipy.signal import lfilter
from statsmodels.regression.linear_model import burg

from dask_cgp.prepare import automatic


def test_own_orders_are_those_of_burgs_method(rng):
    filters = [1, -0.5], [1, -0.5, 0, 0, 0, 0.4]
    values = np.array([lfilter([1], own, rng.standard_normal(3000)) for own in filters])
    errors = [[burg(row, order, demean=False)[1] for order in (4, 5)] for row in values]
    expected = -3000 * np.diff(np.log(errors))[:, 0]
    automatic._burg_gains(values.copy(), values.copy(), gains := np.zeros((2, 5)))
    np.testing.assert_allclose(gains[:, 4], expected, rtol=0.02, atol=3)
    assert automatic.own_orders(values.T, 12)[1] == 5
