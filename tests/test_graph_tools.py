import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp import gsp


def test_shift_and_filters_match_dense_powers(data, model):
    matrix = cgp.adjacency(model).toarray()
    np.testing.assert_allclose(
        gsp.shift(model, data[:, ::-1], 2), data.values @ (matrix @ matrix).T
    )
    np.testing.assert_allclose(
        gsp.graph_filter(model, data.values[0], [1, -2]),
        data.values[0] - 2 * matrix @ data.values[0],
    )


def test_filters_multiply_in_the_fourier_basis(data, model):
    spectrum = gsp.fourier_transform(model, data)
    assert (spectrum["variation"].diff("frequency") > -1e-9).all()
    filtered = gsp.inverse_fourier_transform(
        model, spectrum * gsp.frequency_response(model).sel(lag=2)
    )
    np.testing.assert_allclose(filtered, data.values @ cgp.filters(model)[1].T, atol=1e-9)


def test_a_defective_or_a_large_graph_has_no_basis(data, model, monkeypatch):
    chain = cgp.fit(data, lags=1, graph=np.eye(12, k=1))
    with pytest.raises(cgp.InputError, match="defective"):
        gsp.fourier_basis(chain)
    monkeypatch.setattr(gsp, "MOST_NODES", 5)
    with pytest.raises(cgp.InputError, match="limited to 5"):
        gsp.fourier_basis(model)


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


def test_exports_keep_direction_and_attributes(cli, data, tmp_path):
    model = cgp.fit(data.assign_coords(lat=("node", np.arange(12.0))), lags=2)
    cgp.save(model, tmp_path / "r")
    for ending in ("csv", "parquet", "graphml"):
        cli("export", tmp_path / "r", tmp_path / f"g.{ending}")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "g.csv"), cgp.edges(model))
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "g.parquet"), cgp.edges(model))
    graph, matrix = nx.read_graphml(tmp_path / "g.graphml"), cgp.adjacency(model).toarray()
    np.testing.assert_allclose(nx.to_numpy_array(graph).T, matrix - np.diag(matrix.diagonal()))
    assert graph.nodes["c"]["lat"] == 2
    assert "--overwrite" in cli("export", tmp_path / "r", tmp_path / "g.csv", code=2).stderr
