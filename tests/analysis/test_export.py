import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp


def test_exports_keep_direction_and_attributes(cli, data, tmp_path):
    model = cgp.fit(data.assign_coords(lat=("node", np.arange(12.0))), lags=2)
    cgp.save(model, tmp_path / "r")
    for ending in ("csv", "parquet", "graphml"):
        cli("export", tmp_path / "r", tmp_path / f"g.{ending}")
    quoted = cgp.edges(model, details=True)[["estimate", "lower", "upper", "doubt"]]
    table = cgp.edges(model).join(quoted)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "g.csv").fillna({"doubt": ""}), table)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "g.parquet"), table)
    graph, matrix = nx.read_graphml(tmp_path / "g.graphml"), cgp.adjacency(model).toarray()
    np.testing.assert_allclose(nx.to_numpy_array(graph).T, matrix - np.diag(matrix.diagonal()))
    assert graph.nodes["c"]["lat"] == 2
    assert "--overwrite" in cli("export", tmp_path / "r", tmp_path / "g.csv", code=2).stderr


def test_graphml_spells_out_what_xml_cannot_hold(data, tmp_path):
    names = ["a\x01b", "tab\there", *"cdefghijkl"]
    model = cgp.fit(data.assign_coords(node=names, site=("node", 12 * ["\x1b[0m"])), lags=1)
    with pytest.warns(cgp.FitWarning, match="control characters"):
        cgp.export(model, tmp_path / "x.graphml")
    graph = nx.read_graphml(tmp_path / "x.graphml")
    assert list(graph)[:2] == [r"a\x01b", "tab\there"]
    assert graph.nodes["c"]["site"] == r"\x1b[0m"
    assert len(graph.edges) == len(cgp.edges(model)) > 0
    with pytest.raises(cgp.InputError, match="another node's name"):
        cgp.export(model.assign_coords(node=[*names[:-1], r"a\x01b"]), tmp_path / "y.graphml")
