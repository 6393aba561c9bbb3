import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.stattools import adfuller

import dask_cgp as cgp
from dask_cgp.prepare import automatic
from jobs.benchmarks.troubles import troubled
from tests import reference


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_a_differenced_model_is_a_var_in_the_levels():
    values = troubled(["walks"], nodes=8, steps=800).values
    model = cgp.fit(values)
    assert model["differenced"].all()
    np.testing.assert_array_equal(cgp.adjacency(model).toarray(), cgp.filters(model)[0].toarray())
    design, _ = reference.lagged(values, lags := model.attrs["lags"])
    drift = np.asarray(cgp.predict(model, values))[lags:] - design @ reference.coefficients(model).T
    assert np.ptp(drift, axis=0).max() < 1e-9


@pytest.mark.parametrize("carry", [0.7, 1.0])
def test_the_unit_root_test_is_that_of_statsmodels(rng, carry):
    values = lfilter([1], [1, -carry], rng.standard_normal(500))
    expected = adfuller(values, maxlag=4, autolag=None)[0]
    assert automatic._dickey_fuller(values, 4) == pytest.approx(expected)
