import xarray as xr

import dask_cgp as cgp
from tests.reference import assert_same_model


def test_a_grid_becomes_nodes(data, model):
    grid = xr.DataArray(
        data.values.reshape(400, 3, 4),
        {"time": data["time"], "lat": [10.0, 20.0, 30.0], "lon": [1, 2, 3, 4]},
    )
    found = cgp.fit(grid.chunk(lat=2), lags=2)
    assert_same_model(found, model)
    edge = cgp.edges(found).iloc[0]
    assert edge["source_lat"] == 10 * (edge["source"] // 4 + 1)
    assert edge["target_lon"] == edge["target"] % 4 + 1


def test_a_trial_dimension_equals_a_list_of_runs(data):
    stacked = xr.DataArray(data.values.reshape(4, 100, 12), dims=("subject", "time", "node"))
    expected = cgp.fit(list(stacked.values), lags=2)
    assert_same_model(cgp.fit(stacked, lags=2, trial="subject"), expected)
    assert expected.attrs["steps"] == 4 * 98
