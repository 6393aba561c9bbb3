import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp


def test_influence_lies_on_the_grid(rng):
    values = rng.standard_normal((2000, 2, 3))
    values[1:, 0, 2] += values[:-1, 1, 0]
    model = cgp.fit(
        xr.DataArray(values, {"time": range(2000), "lat": [50, 40], "lon": [1, 2, 3]}), lags=1
    )
    found = cgp.influence(model, fdr=1e-4)
    assert found["out_degree"].values.tolist() == [[0, 0, 0], [1, 0, 0]]
    assert found["in_degree"].values.tolist() == [[0, 0, 1], [0, 0, 0]]
    response = cgp.on_grid(model, cgp.impulse_response(model, (40, 1)))
    assert response.sel(step=1, lat=50, lon=3) == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
def test_values_go_on_the_grid_by_label(data):
    grid = xr.DataArray(data.values.reshape(400, 3, 4), dims=("time", "y", "x"))
    model = cgp.fit(grid, lags=1, method="lasso_var", lambda1=0.1)
    scale, expected = model["scale"], grid.std("time")
    for values in (scale, scale.sortby(scale), scale.sortby(-scale).drop_vars("node")):
        np.testing.assert_allclose(cgp.on_grid(model, values), expected)
    some = cgp.on_grid(model, scale[[7, 2]])
    np.testing.assert_allclose(some, expected.where(np.isin(np.arange(12), [2, 7]).reshape(3, 4)))
    with pytest.raises(cgp.InputError, match="labels"):
        cgp.on_grid(model, xr.DataArray(np.ones(5), dims="node"))
