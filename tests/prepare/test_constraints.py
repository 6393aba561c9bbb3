import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics.pairwise import haversine_distances

import dask_cgp as cgp
from tests import reference
from tests.free_terms import NODES
from tests.reference import pairs

each_method = pytest.mark.parametrize("method", ["refined", "simplified", "lasso_var"])


@pytest.mark.slow
@each_method
@pytest.mark.filterwarnings("ignore:Allowed for 1 hidden common factor")
def test_forbidden_edges_are_never_in_the_graph(data, model, method):
    strongest = cgp.edges(model).head(5)
    forbidden = [*pairs(strongest), ("a", None), (None, "l"), ("d", "d")]
    fitted = cgp.fit(data, lags=2, method=method, forbidden=forbidden)
    table = cgp.edges(fitted)
    assert not pairs(table) & pairs(strongest)
    assert "a" not in {*table["source"]}
    assert "l" not in {*table["target"]}
    assert "a" in {*table["target"]}
    assert (cgp.adjacency(fitted).diagonal() != 0)[[0, 3, 11]].tolist() == [True, False, True]


@each_method
def test_unpenalized_edges_survive_any_penalty(data, method):
    kept = pd.DataFrame({"source": ["a", "c"], "target": ["g", "d"]})
    model = cgp.fit(data, lags=2, method=method, lambda1=50.0, unpenalized=kept)
    assert pairs(cgp.edges(model)) == pairs(kept)


@each_method
@pytest.mark.filterwarnings("ignore:Allowed for 1 hidden common factor")
def test_a_largest_distance_equals_forbidding_the_far_pairs(data, rng, method):
    lat, lon = rng.uniform(50, 70, 12), rng.uniform(160, 200, 12)
    placed = data.assign_coords(lat=("node", lat), lon=("node", (lon + 180) % 360 - 180))
    far = 6371 * haversine_distances(np.radians([lat, lon]).T) > 1200
    forbidden = data["node"].values[np.argwhere(far)].tolist()
    options = {"lags": 2, "method": method, "lambda1": 0.03, "tol": 1e-8}
    near = cgp.fit(placed, max_distance=1200, **options)
    reference.assert_same_model(near, cgp.fit(data, forbidden=forbidden, **options))
    assert not cgp.adjacency(near).toarray()[far].any()
    assert len(cgp.edges(near)) > 10


@pytest.mark.slow
@each_method
def test_flat_coordinates_and_edge_files(cli, data, tmp_path, method):
    data.assign_coords(km=("node", np.arange(12.0))).to_zarr(tmp_path / "x", zarr_format=2)
    (tmp_path / "no.csv").write_text("Source,Target\nb,\n")
    flags = ["--max-distance", 1, "--coordinates", "km", "--forbidden", tmp_path / "no.csv"]
    cli("fit", tmp_path / "x", tmp_path / "r", "--lags", 2, "--method", method, *flags)
    found = pairs(cgp.edges(cgp.load(tmp_path / "r")))
    assert {abs(ord(source) - ord(target)) for source, target in found} == {1}
    assert "b" not in {source for source, _ in found}


@each_method
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"forbidden": [("a", "zz")]}, "lack: zz"),
        ({"forbidden": ("a", "b")}, "pairs"),
        ({"forbidden": [(None, None)]}, "neither"),
        ({"forbidden": [("a", None)], "unpenalized": [("a", "b")]}, "a -> b"),
        ({"max_distance": 5}, "coordinates"),
    ],
)
def test_bad_knowledge_is_refused(data, method, options, cause):
    with pytest.raises(cgp.InputError, match=cause):
        cgp.fit(data, lags=2, method=method, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("route", ["gram", "wide"])
def test_a_forbidden_pair_has_no_term_at_any_delay(free_values, free, route):
    table = cgp.edges(free, fdr=0.01)
    barred = table[table["lag"] > 1].head(3)
    model = cgp.fit(free_values, forbidden=barred, route=route)
    for matrix in cgp.filters(model):
        assert not matrix.toarray()[barred["target"], barred["source"]].any()
    assert (cgp.edges(model, fdr=0.01)["lag"] > 1).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("route", ["gram", "wide"])
def test_a_distance_limits_every_delay(free_values, route):
    data = xr.DataArray(free_values, {"x": ("node", np.arange(NODES))}, ("time", "node"))
    table = cgp.edges(cgp.fit(data, max_distance=5, coordinates=["x"], route=route))
    assert (table["lag"] > 1).any()
    assert (table["source"] - table["target"]).abs().max() <= 5
