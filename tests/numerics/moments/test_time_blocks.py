import numpy as np
import pytest
from distributed.protocol import deserialize, serialize
from scipy import sparse

from dask_cgp.numerics import integer_products
from dask_cgp.numerics.graph_filters import all_terms
from dask_cgp.numerics.moments import time_blocks
from dask_cgp.numerics.moments.time_blocks import MANY_SOURCES, TimeBlock, WideDesign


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


def test_a_design_that_was_screened_on_another_processor_gives_the_same_gradients(rng, monkeypatch):
    monkeypatch.setattr(time_blocks, "are_quicker", lambda: True)
    signal, target = rng.standard_normal((2, MANY_SOURCES, 200))
    design = WideDesign.on_signal(signal, target, signal.std(axis=1))
    other_lanes = 32 if integer_products.lanes() == 16 else 16
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(integer_products, "lanes", lambda: other_lanes)
        for places, _ in design._tiles():
            design._packed(places)

    arrived, rows = deserialize(*serialize(design)), np.arange(7)
    no_edges = sparse.csr_array((len(rows), MANY_SOURCES))
    tiles = arrived.negative_gradients(rows, no_edges, slack=np.ones(len(rows)))

    found = np.hstack([tile for _, tile in tiles])
    np.testing.assert_allclose(found, target[rows] @ signal.T / 200, atol=1e-3)
    assert arrived.packed, "the products were not taken in integers"
    assert design.packed, "the sender keeps its own tiles"
