import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests import reference
from tests.free_terms import dense_filters


@pytest.mark.parametrize("method", ["refined", "lasso_var"])
@pytest.mark.parametrize("degree", [0, 3])
def test_prediction_matches_the_dense_formula(data, method, degree):
    model = cgp.fit(data, lags=3, method=method, detrend=degree)
    clean = reference.detrended(data.values, degree)
    design, _ = reference.lagged(clean, 3)
    expected = design @ reference.coefficients(model).T + (data.values - clean)[3:]

    predicted = cgp.predict(model, data)

    assert predicted[:3].isnull().all()
    np.testing.assert_allclose(predicted[3:], expected, atol=1e-9)
    np.testing.assert_allclose(((predicted - data) ** 2).mean("time"), model["noise_variance"])


def test_the_result_has_the_form_of_the_input(data, model, store):
    expected = cgp.predict(model, data)
    xr.testing.assert_allclose(cgp.predict(model, data.T), expected.T)
    xr.testing.assert_allclose(cgp.predict(model, store).compute(), expected)
    np.testing.assert_allclose(cgp.predict(model, data.values), expected)
    pd.testing.assert_frame_equal(cgp.predict(model, data.to_pandas()), expected.to_pandas())
    with_column = cgp.predict(model, data.to_pandas().reset_index())
    pd.testing.assert_frame_equal(with_column, expected.to_pandas().reset_index())
    first, second = cgp.predict(model, [data[:50], data[50:]])
    xr.testing.assert_allclose(first, expected[:50])
    assert second[:2].isnull().all()


def test_lazy_data_give_a_lazy_prediction(data, model, small_blocks, monkeypatch):
    expected = cgp.predict(model, data)
    monkeypatch.setattr("dask_cgp.engine.series.BLOCK_VALUES", 100)
    lazy = cgp.predict(model, data.chunk(time=1, node=5))
    assert len(lazy.chunks[0]) > 5
    xr.testing.assert_allclose(lazy.compute(), expected)


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_predictions_are_those_of_the_dense_var(free, free_values):
    lags, mean = free.attrs["lags"], free["trend"].values[:, 0]
    design, targets = reference.lagged(free_values - mean, lags)
    expected = design @ np.hstack(dense_filters(free)).T
    predicted = np.asarray(cgp.predict(free, free_values))
    assert len(cgp.filters(free)) == lags
    assert np.isnan(predicted[:lags]).all()
    np.testing.assert_allclose(predicted[lags:], expected + mean)
    errors = np.mean((targets - expected) ** 2, axis=0)
    np.testing.assert_allclose(free["noise_variance"], errors, rtol=0.02)


def test_steps_too_few_for_any_prediction_draw_a_warning(model, data):
    assert cgp.predict(model, data[:3])[2].notnull().all()
    with pytest.warns(cgp.FitWarning, match="needs the 2 steps before it"):
        assert cgp.predict(model, data[:2]).isnull().all()
    with pytest.warns(cgp.FitWarning, match="in 1 of their 2 stretches"):
        cgp.predict(model, [data[:50], data[50:51]])
