import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import dask_cgp as cgp
from tests import reference
from tests.estimators.objectives import RAW, assert_optimal


def test_c_from_the_filters(values):
    first, *later = np.split(reference.lasso(*reference.lagged(values, 3), 0.03), 3, axis=1)
    model = cgp.fit(
        values, method="simplified", c_from="filters", lambda1=0.03, lambda2=0.002, **RAW
    )
    variance = np.exp(np.log((values[3:] ** 2).mean(0)).mean())
    for lag, matrix in enumerate(later, 2):
        powers = np.array([np.linalg.matrix_power(first, j).ravel() for j in range(lag + 1)])
        free = cp.Variable(lag + 1)
        loss = variance * cp.sum_squares(matrix.ravel() - free @ powers) / 2
        assert_optimal(loss + 0.002 * cp.norm1(free), free, model["c"].values[lag - 1, : lag + 1])


def test_a_known_graph_in_each_form():
    data, truth = cgp.simulate("kr", nodes=30, steps=20_000, lags=2)
    data = data + 3
    matrix = cgp.adjacency(truth)
    table = truth[["source", "target", "weight"]].to_pandas()
    for graph in (truth, matrix, matrix.toarray(), table):
        model = cgp.fit(data, lags=2, graph=graph, lambda2=0)
        np.testing.assert_allclose(cgp.adjacency(model).toarray(), matrix.toarray())
        np.testing.assert_allclose(model["c"], truth["c"], atol=0.04)
    unweighted = cgp.fit(data, lags=2, graph=table[["source", "target"]].query("source != target"))
    assert cgp.score(unweighted, truth)["a_error"] < 0.05 * (matrix**2).mean()


def test_distance_is_least_squares_on_powers_of_the_papers_graph(data, rng):
    places = rng.uniform(0, 10, (12, 2))
    placed = data.assign_coords(x=("node", places[:, 0]), y=("node", places[:, 1])).rename("v")
    options = {"neighbors": 3, "length_scale": 4.0, "lambda2": 0, "standardize": False}
    model = cgp.fit(placed, lags=2, method="distance", **options)

    kernel = np.exp(-((cdist(places, places) / 4) ** 2)) - np.eye(12)
    near = kernel >= np.sort(kernel)[:, [-3]]
    totals = (kernel * near).sum(axis=1)
    graph = kernel * (near | near.T) / np.sqrt(np.outer(totals, totals))
    design, targets = reference.lagged(reference.detrended(data.values, 0), 2)
    past = np.split(design, 2, axis=1)
    terms = [past[i] @ np.linalg.matrix_power(graph, j) for i in (0, 1) for j in range(i + 2)]
    columns = np.transpose([term.ravel() for term in terms])
    expected = columns @ np.linalg.lstsq(columns, targets.ravel())[0]
    np.testing.assert_allclose(
        (design @ reference.coefficients(model).T).ravel(), expected, atol=1e-7
    )
