import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp


def test_nodes_are_matched_by_label(data, model):
    xr.testing.assert_allclose(cgp.predict(model, data[:, ::-1]), cgp.predict(model, data)[:, ::-1])
    with pytest.raises(cgp.InputError, match="needs: a"):
        cgp.predict(model, data[:, 1:])
    with pytest.warns(cgp.FitWarning, match="left out: z"):
        assert cgp.predict(model, data.to_pandas().assign(z=1.0))["z"].isna().all()


def test_later_data_are_placed_on_the_trend_by_their_dates(data):
    model = cgp.fit(data + np.arange(400)[:, None], lags=2, detrend=1)
    whole = cgp.predict(model, data)
    xr.testing.assert_allclose(cgp.predict(model, data[300:])[2:], whole[302:])


def test_a_hole_is_never_filled_from_the_future(data, model):
    data[50, 0] = np.nan
    with pytest.warns(cgp.FitWarning, match="the model's forecasts"):
        predicted = cgp.predict(model, data)
    xr.testing.assert_allclose(predicted, cgp.predict(model, data.fillna(predicted.values[50, 0])))
    model = model.copy()
    del model.attrs["runs_through_gaps"]  # as in a model of release 57aa946
    with pytest.warns(cgp.FitWarning, match="last one seen"):
        predicted = cgp.predict(model, data)
    mean, carry = model["trend"].values[0, 0], model["carry"].values[0]
    assert carry == pytest.approx(data.to_pandas()["a"].autocorr(), abs=0.02)
    by_hand = data.fillna(mean + carry * (data.values[49, 0] - mean))
    xr.testing.assert_allclose(predicted, cgp.predict(model, by_hand))
    with pytest.warns(cgp.FitWarning, match="last one seen"):  # as in an older model
        predicted = cgp.predict(model.drop_vars("carry"), data)
    xr.testing.assert_allclose(predicted, cgp.predict(model, data.fillna(data.shift(time=1))))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("undated", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("options", [{}, {"season": 24}, {"season": 24, "detrend": 1}])
@pytest.mark.parametrize("first", [212, 1000])
def test_a_moved_window_with_no_dates_is_forecast_in_phase(rng, undated, options, first):
    phase = 2 * np.pi * (np.arange(1224)[:, None] / 24 + rng.random(6))
    values = rng.standard_normal((1224, 6)) + 10 * np.sin(phase)
    model = cgp.fit(undated(values[:1000]), lags=1, **options)
    mean = cgp.forecast(model, undated(values[first:1212]), steps=12)["mean"].values
    assert np.mean((mean - values[1212:]) ** 2) < 2


def test_a_transposed_grid_is_matched_by_its_dimensions_names(data):
    square = {"y": [0, 1, 2], "x": [0, 1, 2]}
    field = xr.DataArray(data.values[:, :9].reshape(-1, 3, 3), square, ("time", "y", "x"))
    model, turned = cgp.fit(field, lags=2), field.transpose("time", "x", "y")
    xr.testing.assert_allclose(
        cgp.predict(model, turned).transpose(*field.dims), cgp.predict(model, field)
    )
