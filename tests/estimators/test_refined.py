"""The default method. `test_refined_mcp.py` checks its rows against the penalty's definition."""

import numpy as np
import pytest

import dask_cgp as cgp
from tests import reference
from tests.reference import pairs


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["kr", "er", "sbm", "pl"])
def test_it_beats_the_simplified_algorithm_at_its_best(graph):
    data, truth = cgp.simulate(graph, nodes=100, steps=3000, seed=5)
    train, test = data[:2000], data[2000:]

    def risk(model):
        return ((cgp.predict(model, test) - cgp.predict(truth, test)) ** 2).mean()

    model = cgp.fit(train, lags=3)
    assert risk(model) < 0.7 * min(map(risk, cgp.penalty_path(train, lags=3, method="simplified")))
    assert abs(model["c"] - truth["c"]).max() < 0.08
    assert (model["objective"].diff("iteration") <= 0).all()
    found, true = pairs(cgp.edges(model, fdr=0.05)), pairs(cgp.edges(truth))
    assert len(found & true) > 0.7 * len(true)
    assert len(found - true) < 0.12 * len(found)


def test_large_coefficients_are_not_shrunk_away(strong_filters):
    values, adjacency = strong_filters
    model = cgp.fit(values, lags=2)
    np.testing.assert_allclose(model["c"][1], [-0.4, 0.3, -0.5], atol=0.04)
    np.testing.assert_allclose(cgp.adjacency(model).toarray(), adjacency, atol=0.04)


def test_units_change_no_edge_even_unstandardized(data, model):
    scaled = cgp.fit(data * np.logspace(-5, 8, 12), lags=2, standardize=False)
    np.testing.assert_array_equal(scaled["source"], model["source"])
    np.testing.assert_allclose(scaled["z"], model["z"], atol=1e-3)


def test_an_exactly_predictable_node(data):
    data[1:, 5] = 2 * data.values[:-1, 0]
    strongest = cgp.edges(cgp.fit(data[1:], lags=1), fdr=0.001).iloc[0]
    assert strongest[["source", "target"]].tolist() == ["a", "f"]
    assert strongest["weight"] == pytest.approx(2, abs=1e-3)


def test_running_out_of_rounds_is_reported(data):
    with pytest.warns(cgp.FitWarning, match="did not converge"):
        assert not cgp.fit(data, lags=2, lambda1=0.05, tol=1e-9, max_iter=1).attrs["converged"]


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "steps", "lags"), [(10, 1000, 2), (25, 8000, 3)])
def test_c_does_not_grow_to_let_edges_past_a_high_penalty(nodes, steps, lags):
    data, _ = cgp.simulate("kr", nodes=nodes, steps=steps, lags=lags, seed=7 * (lags - 2))
    for strength in (20, 12, 9):
        model = cgp.fit(data, lags=lags, lambda1=strength / steps**0.5)
        assert abs(model["c"]).max() < 2


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_a_hub_does_not_fit_its_followers_shocks(hub_and_shared_shocks):
    train, test = hub_and_shared_shocks
    model = cgp.fit(train, lags=2, lambda1=0.15)
    assert (model["target"] == 0).sum() < 5
    assert cgp.score(model, data=test)["mean_squared_error"] < 1.4


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_given_lags_bound_every_term_unless_told_otherwise(free_values):
    with pytest.warns(cgp.FitWarning, match="max_delay=5"):
        assert cgp.fit(free_values, lags=2).attrs["lags"] == 2
    assert cgp.edges(cgp.fit(free_values, lags=2, max_delay=5), 0.01)["lag"].max() == 5


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_zero_switches_each_kind_of_term_off(free_values):
    model = cgp.fit(free_values, own_lags=0, max_delay=0, factors=0)
    assert not model.sizes["direct"]
    assert "factor_weights" not in model


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_distant_lags_can_be_named(rng):
    values = rng.standard_normal((2000, 4))
    for step in range(168, 2000):
        values[step, 0] += 0.6 * values[step - 168, 0]
        values[step, 2] += 0.5 * values[step - 24, 1]
    model = cgp.fit(values, own_lags=[168], max_delay=[24], season=None)
    assert np.isfinite(cgp.predict(model, values)[168:]).all()
    matrices = cgp.filters(model)
    assert model.attrs["lags"] == len(matrices) == 168
    assert matrices[167][0, 0] == pytest.approx(0.6, abs=0.06)
    assert cgp.edges(model, 0.01)[["source", "target", "lag"]].values.tolist() == [[1, 2, 24]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(
    "options", [{"loss": "huber"}, {"density": 0.3}, {"l1_ratio": 0.5}, {"standardize": False}]
)
def test_other_options_still_find_delayed_edges(free_values, process, options):
    table = cgp.edges(cgp.fit(free_values, **options), fdr=0.05)
    assert len(reference.pairs(table[table["lag"] > 1]) & process.edges) >= 7
