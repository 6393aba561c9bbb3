import numpy as np
import pytest
from scipy import sparse

from dask_cgp.numerics.graph_filters import all_terms
from dask_cgp.numerics.moments.time_blocks import TimeBlock


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(("nodes", "lags"), [(4, 1), (4, 10), (600, 3)])
def test_the_products_of_terms_are_those_of_dense_powers(rng, nodes, lags, has_gaps):
    values = rng.standard_normal((nodes, 700))
    # Some steps are not predicted, and one hole is longer than a tile.
    steps = np.setdiff1d(np.arange(lags + 2, 690), np.r_[40:47, 150:450, 600])
    present = np.where(rng.random(values.shape) < 0.2, np.nan, values + 1) if has_gaps else None
    adjacency = sparse.random_array((nodes, nodes), density=2 / nodes, rng=rng, format="csr") / 2
    block, roots = TimeBlock(values, steps, present), rng.random(nodes)

    lag, power = all_terms(lags)
    dense = [np.linalg.matrix_power(adjacency.toarray(), j) for j in range(power.max() + 1)]
    terms = np.array([dense[j] @ values[:, steps - i] for i, j in zip(lag, power, strict=True)])
    if has_gaps:
        terms[0] = present[:, steps]
        terms[:, np.isnan(terms[0])] = 0.0
    expected = np.einsum("ant,bnt->nab", terms, terms)

    np.testing.assert_allclose(block.term_products(adjacency, lags), expected, atol=1e-9)
    own = expected[:, power == 0][:, :, power == 0]
    np.testing.assert_allclose(block.own_products(lags), own, atol=1e-9)
    pooled = block.pooled_terms(adjacency, roots, lags).sum(axis=0)
    np.testing.assert_allclose(pooled, np.einsum("n,nab->ab", roots**2, expected), atol=1e-8)


def test_a_share_of_the_steps_stands_for_all(rng):
    block = TimeBlock(rng.standard_normal((200, 1003)), np.arange(3, 1003))
    given = sparse.random_array((200, 200), density=0.01, rng=rng, format="csr"), np.ones(200), 3
    whole, some = block.pooled_terms(*given), block.pooled_terms(*given, share=0.3)
    np.testing.assert_allclose(some.diagonal(0, 1, 2), whole.diagonal(0, 1, 2), rtol=0.25)
    assert not np.allclose(some, whole)
