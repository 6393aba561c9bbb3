import numpy as np
import pytest
from scipy import sparse

from dask_cgp.numerics import graph_filters
from dask_cgp.numerics.graph_filters import Dynamics, Linearisation
from dask_cgp.numerics.moments.covariances import Covariances, TermProducts
from tests import reference


@pytest.mark.parametrize(("nodes", "lags"), [(4, 1), (40, 3)])
def test_gradients_match_finite_differences(rng, nodes, lags):
    design, targets = reference.lagged(rng.standard_normal((60, nodes)), lags)
    moments = targets.T @ targets, targets.T @ design, design.T @ design
    covariances = Covariances(*(part / len(design) for part in moments))
    adjacency = sparse.random_array((nodes, nodes), density=0.3, rng=rng, format="csr") / 4
    c = graph_filters.coefficient_table(lags, rng.uniform(-1, 1, (lags - 1) * (lags + 4) // 2))
    direction = rng.standard_normal((nodes, nodes))

    def mean_squares(matrix):
        filters = np.hstack(reference.polynomial_filters(matrix, c))
        return ((targets - design @ filters.T) ** 2).mean(axis=0)

    linear = covariances.linearised(Linearisation(adjacency, c, whole=True))

    ahead, behind = (mean_squares(adjacency + h * direction).sum() for h in (1e-6, -1e-6))
    gradients = linear.cross - adjacency @ linear.gram
    assert (gradients * direction).sum() == pytest.approx((behind - ahead) / 4e-6, rel=1e-6)
    found = linear.mean_squares(np.arange(nodes), adjacency)
    np.testing.assert_allclose(found, mean_squares(adjacency.toarray()))
    signal = np.hstack(reference.polynomial_filters(adjacency.toarray(), c[:, 1:])) @ design.T
    np.testing.assert_allclose(linear.gram, signal @ signal.T / len(design), atol=1e-12)
    terms = TermProducts.from_upper(covariances.term_products(adjacency, slice(0, nodes)))
    np.testing.assert_allclose(terms.signal_rms(c), linear.rms())


@pytest.mark.parametrize("nodes", [30, 420])
@pytest.mark.parametrize("size", [0.0, 0.7, 1.01, 3.0])
def test_spectral_radius_matches_the_companion_matrix(rng, nodes, size):
    adjacency = sparse.random_array(
        (nodes, nodes), density=8 / nodes, rng=rng, data_sampler=rng.standard_normal, format="csr"
    )
    adjacency *= size / np.abs(np.linalg.eigvals(adjacency.toarray())).max()
    c = graph_filters.coefficient_table(2, np.array([0, 0.02, -0.03]))
    filters = graph_filters.filter_matrices(adjacency, c)
    expected = reference.companion_radius([matrix.toarray() for matrix in filters])
    for dynamics in (Dynamics([adjacency], c), Dynamics(filters, None)):
        assert dynamics.spectral_radius() == pytest.approx(
            expected, rel=0.003 if size == 1.01 else 0.05
        )
        assert (dynamics.spectral_radius() < 1) == (expected < 1)


@pytest.mark.parametrize("lags", [1, 2, 4])
def test_filters_match_matrix_powers(rng, lags):
    adjacency = sparse.random_array((9, 9), density=0.3, rng=rng, format="csr") / 2
    free = rng.uniform(-0.3, 0.3, (lags - 1) * (lags + 4) // 2)
    c = graph_filters.coefficient_table(lags, free)
    expected = reference.polynomial_filters(adjacency.toarray(), c)
    found = [matrix.toarray() for matrix in graph_filters.filter_matrices(adjacency, c)]
    np.testing.assert_allclose(found, expected, atol=1e-13)

    past = rng.standard_normal((lags, 9, 5))
    prediction = np.hstack(expected) @ np.vstack(past)
    np.testing.assert_allclose(graph_filters.horner_stages(adjacency, c, past)[0], prediction)

    radius = graph_filters.mode_radius(np.linalg.eigvals(adjacency.toarray()), c)
    assert radius == pytest.approx(reference.companion_radius(expected), rel=1e-5)
