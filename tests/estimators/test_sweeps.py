"""The default method among many rows, where it stops after a sweep or two."""

from unittest import mock

import numpy as np
import pytest
from scipy import sparse

import dask_cgp as cgp
from dask_cgp.choosing import design
from dask_cgp.engine.rows import Rows
from dask_cgp.estimators.filter_coefficients import CoefficientProblem
from tests.reference import assert_same_model, pairs

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
ONLY_THE_GRAPH = {"own_lags": 0, "max_delay": 0, "factors": 0}


@pytest.fixture
def few_are_many(monkeypatch):
    monkeypatch.setattr(design, "MANY_ROWS", 0)


def test_c_beside_the_first_filter_is_that_of_one_regression_on_all_terms(rng):
    terms = rng.standard_normal((6, 200)) + rng.standard_normal(200)
    found = CoefficientProblem.beside_first_filter(terms @ terms.T)
    weights, (left,), *_ = np.linalg.lstsq(terms[1:].T, terms[0])
    np.testing.assert_allclose(found.solve_ridge(np.zeros(3)), weights[2:])
    assert 2 * found.loss(weights[2:]) == pytest.approx(left)


@pytest.mark.slow
@pytest.mark.usefixtures("few_are_many")
@pytest.mark.parametrize("graph", ["kr", "pl"])
def test_a_few_sweeps_come_near_the_exact_optimum(graph):
    data, truth = cgp.simulate(graph, nodes=600, steps=1400, seed=3)
    with mock.patch.object(Rows, "solve", autospec=True, side_effect=Rows.solve) as sweeps:
        swept = cgp.fit(data[:1000], **ONLY_THE_GRAPH)
        few = sweeps.call_count
        exact = cgp.fit(data[:1000], tol=9e-5, **ONLY_THE_GRAPH)
    true = pairs(cgp.edges(truth))

    def risk(model):
        return ((cgp.predict(model, data[1000:]) - cgp.predict(truth, data[1000:])) ** 2).mean()

    found, best = (pairs(cgp.edges(model, fdr=0.05)) for model in (swept, exact))
    assert swept.attrs["converged"]
    assert few <= 4 < sweeps.call_count - few
    assert (
        risk(swept) < risk(exact) + 0.01
    )  # The shocks' variance is 1, so that is 1% of the error.
    assert len(found & true) > len(best & true) - 0.02 * len(true) > 0.5 * len(true)
    assert len(found - true) < 0.08 * len(found)
    assert_same_model(cgp.fit(data[:1000], like=swept), swept)


@pytest.mark.usefixtures("few_are_many")
def test_strong_filters_get_the_sweeps_that_they_need(strong_filters):
    values, adjacency = strong_filters
    for options in {}, {"lambda1": 0.04}:
        model = cgp.fit(values, lags=2, **options)
        np.testing.assert_allclose(model["c"][1], [-0.4, 0.3, -0.5], atol=0.04)
        np.testing.assert_allclose(cgp.adjacency(model).toarray(), adjacency, atol=0.04)


OPTIONS = {
    "gaps": lambda data, rng: (data.where(rng.random(data.shape) > 0.05), {}),
    "runs": lambda data, rng: ([data[:700], data[700:]], {}),
    "drivers": lambda data, rng: (data, {"exog": rng.standard_normal((len(data), 1))}),
    "constraints": lambda data, rng: (data, {"forbidden": [(0, None)], "unpenalized": [(1, 5)]}),
    "huber": lambda data, rng: (data, {"loss": "huber"}),
    "density": lambda data, rng: (data, {"density": 0.15}),
    "elastic net": lambda data, rng: (data, {"l1_ratio": 0.7}),
}


@pytest.mark.slow
@pytest.mark.usefixtures("few_are_many")
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option_finds_the_graph_on_both_routes(rng, option):
    data, truth = cgp.simulate("kr", nodes=40, steps=1500, seed=2)
    data, options = OPTIONS[option](data, rng)
    gram, wide = (cgp.fit(data, route=route, **options) for route in ("gram", "wide"))
    found, true = pairs(cgp.edges(wide, fdr=0.05)), pairs(cgp.edges(truth))
    assert wide.attrs["converged"]
    assert len(found & true) > 0.8 * len(true) > 8 * len(found - true)
    assert_same_model(wide, gram, atol=1e-3)


@pytest.mark.usefixtures("few_are_many")
def test_a_path_gains_edges_at_each_lower_penalty():
    data = cgp.simulate("kr", nodes=30, steps=600, lags=2)[0]
    path = cgp.penalty_path(data, [0.2, 0.19, 0.1, 0.095], lags=2)
    counts = [sparse.csr_array(cgp.adjacency(model)).nnz for model in path]
    assert counts == sorted(set(counts))
