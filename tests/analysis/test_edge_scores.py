import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled


@pytest.mark.parametrize("method", ["refined", "simplified", "lasso_var"])
def test_edge_scores_separate_edges_from_the_rest(method):
    data, truth = cgp.simulate("pl", nodes=60, steps=4000, lags=2)
    scores = cgp.edge_scores(cgp.fit(data, lags=2, method=method), data)
    true = cgp.adjacency(truth).toarray()
    assert scores.dims == ("target", "source")
    assert scores.chunks
    assert scores.values[true == 0].std() == pytest.approx(1, abs=0.15)
    assert (scores.values * np.sign(true))[abs(true) > 0.1].min() > 3


def test_edge_scores_agree_with_z_and_keep_every_node(data):
    data[:, 3] = 0
    with pytest.warns(cgp.FitWarning, match="Set aside"):
        model = cgp.fit(data, lags=2)
    scores, table = cgp.edge_scores(model, data[:, ::-1]), cgp.edges(model)
    listed = scores.sel({end: xr.DataArray(table[end].tolist()) for end in ("source", "target")})
    np.testing.assert_allclose(listed, table["z"], atol=1e-8)
    assert scores.isnull().sum() == 23
    assert scores.sel(source="d").isnull().all()


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_edge_scores_see_every_delay(free, free_values):
    table, scores = cgp.edges(free, fdr=0.01), cgp.edge_scores(free, free_values).values
    assert (table["lag"] > 1).any()
    np.testing.assert_allclose(scores[table["target"], table["source"]], table["z"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber"},
        {"unpenalized": [("a", "f"), ("k", "c"), ("b", "c")]},
        {"forbidden": [("a", None), ("d", "e")]},
    ],
)
def test_the_score_of_an_edge_is_its_z(data, rng, tmp_path, options):
    data = data + data.values.std(axis=0) * rng.standard_t(2, data.shape).clip(-9, 9) / 5
    cgp.save(cgp.fit(data, lags=2, lambda1=0.08, despike=False, **options), tmp_path / "r")
    model = cgp.load(tmp_path / "r")
    table = cgp.edges(model)
    scores = cgp.edge_scores(model, data[:, ::-1]).to_series()
    found = scores[list(zip(table["target"], table["source"], strict=True))]
    np.testing.assert_allclose(found, table["z"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("factors", [0, 2, "auto"])
@pytest.mark.parametrize("driven", [False, True])
def test_an_edge_scores_its_z_with_drivers_and_factors(rng, driven, factors):
    drivers = rng.standard_normal((800, 2))
    values = troubled(["drivers"], nodes=24, steps=800).values + drivers @ rng.normal(
        0, 0.5, (2, 24)
    )
    exog = drivers if driven else None
    table = cgp.edges(model := cgp.fit(values, exog=exog, factors=factors))
    scores = cgp.edge_scores(model, values, exog=exog).values[table["target"], table["source"]]
    # Edges that the tests added are there from the start now, so a row may select other terms.
    assert table["target"][abs(scores - table["z"]) > 0.01].nunique() <= 1
