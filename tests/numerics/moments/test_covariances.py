import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dask_cgp.numerics import graph_filters, spans
from dask_cgp.numerics.moments.covariances import Covariances, TermProducts, ToeplitzDesign
from dask_cgp.numerics.moments.lagged_products import Moments
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from tests import reference


@given(st.lists(st.integers(1, 30), max_size=3), st.integers(1, 6), st.integers(0, 2))
def test_the_toeplitz_design_is_the_dense_one(lengths, lags, factors):
    rng, nodes = np.random.default_rng(lags), 4
    runs = spans.end_to_end(np.array([*lengths, lags + 3]))
    values = rng.standard_normal((spans.total_length(runs), nodes))
    weights, delays = rng.standard_normal((factors, nodes)), tuple(sorted({1, min(3, lags)}))
    columns, origin = np.column_stack([values, np.ones(len(values))]), np.zeros((1, nodes))
    moments = Moments.of(columns, 0, spans.predictable(runs, lags), lags, origin)
    products = moments.toeplitz(np.arange(nodes), np.ones(nodes), weights)
    found = ToeplitzDesign.of(*products, nodes, delays)

    sources = np.hstack([values, values @ weights.T])
    design, targets = reference.lagged([sources[start:stop] for start, stop in runs], lags)
    both = np.column_stack([design, targets[:, 2]])
    everything = np.arange(design.shape[1])
    np.testing.assert_allclose(found.moments(2, everything), both.T @ both / len(both), atol=1e-10)
    coefs = sparse.random_array((nodes, design.shape[1]), density=0.4, rng=rng, format="csr")
    gradients = (targets[:, :nodes] - design @ coefs.T).T @ design / len(design)
    tiles = list(found.negative_gradients(np.arange(nodes), coefs, np.zeros(nodes)))
    assert len(tiles) == len(delays)
    for first, tile in tiles:
        np.testing.assert_allclose(tile, gradients[:, first : first + tile.shape[1]], atol=1e-10)


@pytest.mark.parametrize(("nodes", "lags"), [(5, 1), (70, 3)])
def test_term_products_give_each_nodes_residual(rng, nodes, lags):
    design, targets = reference.lagged(rng.standard_normal((60, nodes)), lags)
    moments = targets.T @ targets, targets.T @ design, design.T @ design
    covariances = Covariances(*(part / len(design) for part in moments))
    adjacency = sparse.random_array((nodes, nodes), density=0.2, rng=rng, format="csr") / 4
    c = graph_filters.coefficient_table(lags, rng.uniform(-1, 1, (lags - 1) * (lags + 4) // 2))

    parts = [covariances.term_products(adjacency, s) for s in (slice(0, 3), slice(3, nodes))]

    filters = np.hstack(reference.polynomial_filters(adjacency.toarray(), c))
    expected = ((targets - design @ filters.T) ** 2).mean(axis=0)
    np.testing.assert_allclose(TermProducts.from_upper(sum(parts)).mean_squares(c), expected)


def test_the_terms_of_self_loops_follow_from_own_products(rng):
    block, loops = TimeBlock(rng.standard_normal((5, 60)), np.arange(3, 60)), rng.random(5)
    expected = block.term_products(sparse.diags_array(loops, format="csr"), 3)
    found = TermProducts.of_self_loops(block.own_products(3), loops)
    np.testing.assert_allclose(found.products, expected)
