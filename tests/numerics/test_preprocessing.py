import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.engine import series
from tests import reference
from tests.option_sets import MILD_LASSO
from tests.reference import assert_same_model


@pytest.mark.parametrize("transform", ["difference", "log", "log_return"])
def test_transforms_equal_doing_them_by_hand(data, monkeypatch, small_blocks, transform):
    monkeypatch.setattr(series, "BLOCK_VALUES", 12 * 37)
    differences = transform != "log"
    levels = (data.cumsum("time") if differences else data) / 1000
    raw = levels if transform == "difference" else np.exp(levels)
    by_hand = levels.diff("time") if differences else levels
    model = cgp.fit(raw.chunk(time=50), transform=transform, **MILD_LASSO)
    expected = cgp.fit(by_hand, **MILD_LASSO)
    assert_same_model(model, expected)

    step = cgp.predict(expected, by_hand).reindex_like(raw)
    level = step + levels.shift(time=1) if differences else step
    xr.testing.assert_allclose(
        cgp.predict(model, raw), level if transform == "difference" else np.exp(level)
    )


def test_a_logarithm_needs_positive_values(data):
    with pytest.raises(cgp.InputError, match="no finite logarithm in a"):
        cgp.fit(data, transform="log_return", **MILD_LASSO)


def test_a_season_equals_removing_each_phases_mean(data, rng, small_blocks, tmp_path):
    data = data + 5 * rng.standard_normal((7, 12))[np.arange(400) % 7]
    cycle = data.to_pandas().groupby(np.arange(400) % 7).transform("mean").to_numpy()
    cgp.save(cgp.fit(data, season=7, **MILD_LASSO), tmp_path / "r")
    model, expected = cgp.load(tmp_path / "r"), cgp.fit(data - cycle, **MILD_LASSO)
    assert_same_model(model, expected)
    later = (cgp.predict(expected, data - cycle) + cycle)[303:]
    xr.testing.assert_allclose(cgp.predict(model, data[301:])[2:], later)


@pytest.mark.parametrize("degree", [0, 1, 4])
def test_detrending_and_scaling_equal_doing_them_by_hand(data, degree, small_blocks):
    values = data.values + 5 * np.linspace(-1, 2, 400)[:, None] ** degree
    model = cgp.fit(values, lags=2, method="lasso_var", lambda1=0.03, detrend=degree, tol=1e-10)
    clean = reference.detrended(values, degree)
    scale = clean.std(axis=0)
    expected = reference.lasso(*reference.lagged(clean / scale, 2), 0.03)
    expected *= scale[:, None] / np.tile(scale, 2)
    np.testing.assert_allclose(reference.coefficients(model), expected, atol=1e-6)
