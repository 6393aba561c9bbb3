import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.regression.linear_model import burg

import dask_cgp as cgp
from dask_cgp.choosing import own_lags
from dask_cgp.choosing.choices import Choices
from dask_cgp.numerics.autoregression import partial_autocorrelations
from tests.troubles import decision, passes_over


def own_orders(values):
    return own_lags.choose_own_orders(passes_over(values), Choices()).value


def test_own_orders_are_those_of_burgs_method(rng):
    filters = [1, -0.5], [1, -0.5, 0, 0, 0, 0.4]
    values = np.array([lfilter([1], own, rng.standard_normal(3000)) for own in filters])
    errors = [[burg(row, order, demean=False)[1] for order in (4, 5)] for row in values]
    expected = -3000 * np.diff(np.log(errors))[:, 0]
    reflections, counts = partial_autocorrelations(values.T, 5)
    gains = -counts * np.log1p(-(reflections**2))
    np.testing.assert_allclose(gains[:, 4], expected, rtol=0.02, atol=3)
    assert own_orders(values.T)[1] == 5


def test_no_node_of_many_gets_a_long_order_by_chance(rng):
    assert own_orders(rng.standard_normal((300, 400))).max() <= 2


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_long_own_lags_are_kept_where_they_predict_better_and_announced(rng):
    values = lfilter([1], [1, -0.3, *[0] * 10, -0.5], rng.standard_normal((1500, 6)), axis=0)
    with pytest.warns(cgp.ChoiceWarning, match=r"own lags of up to 1\d steps.*own_lags=0"):
        model = cgp.fit(values, season=None)
    chosen = decision(model, "own lags")
    assert chosen["value"] >= 12
    assert chosen["tried"]["8"] > 1.2
