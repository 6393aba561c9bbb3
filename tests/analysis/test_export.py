import networkx as nx
import numpy as np
import pandas as pd

import dask_cgp as cgp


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
