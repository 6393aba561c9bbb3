from itertools import pairwise

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse import csr_array

from dask_cgp.numerics import conditioning
from dask_cgp.numerics.banded import inverse_diagonal
from dask_cgp.numerics.conditioning import Conditioning, ShockModel
from dask_cgp.numerics.graph_filters import Dynamics, FreeTerms
from dask_cgp.numerics.propagation import run_through_gaps

NODES, STEPS = 5, 40


def random_process(rng, orders):
    """Return one with a graph filter, own lags, a factor and related shocks; and its filters."""
    adjacency = rng.normal(0, 0.3, (NODES, NODES)) * (rng.random((NODES, NODES)) < 0.4)
    c, factor = np.array([[0, 1, 0], [0.1, -0.2, 0.3]]), rng.normal(0, 0.4, (1, NODES))
    free = rng.normal(0, 0.2, (3, NODES, NODES + 1)) * (rng.random((3, NODES, NODES + 1)) < 0.3)
    filters = free[..., :-1] + free[..., -1:] * factor
    filters[:2] += [
        sum(own[n] * np.linalg.matrix_power(adjacency, n) for n in range(3)) for own in c
    ]
    dynamics = Dynamics([csr_array(adjacency)], c, FreeTerms(csr_array(np.hstack(free)), factor))
    whitening = np.eye(NODES) + np.tril(rng.normal(0, 0.4, (NODES, NODES)), -1)
    return ShockModel(dynamics, csr_array(whitening), np.array(orders)), filters


def dense_map(process, filters, depths):
    """Return the matrices from a path to its errors, and from those to the whitened ones."""
    to_signal = np.eye(STEPS * NODES)
    for order in range(2):
        to_signal = (
            to_signal - np.kron(np.eye(STEPS, k=-1), np.diag(process.orders > order)) @ to_signal
        )
    is_defined = (depths[:, None] >= process.orders).ravel()
    effects = sum(
        np.kron(np.eye(STEPS, k=-lag) * (depths >= lag)[:, None], own)
        for lag, own in enumerate(filters, 1)
    )
    to_errors = (np.eye(STEPS * NODES) - effects) @ (is_defined[:, None] * to_signal)
    return to_errors, np.kron(np.eye(STEPS), process.whitening.toarray()) * is_defined


@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize("orders", [[0] * NODES, [0, 1, 2, 0, 1]])
@pytest.mark.parametrize("seed", range(3))
def test_means_and_variances_are_those_of_dense_least_squares(seed, orders, is_exact, monkeypatch):
    monkeypatch.setattr(conditioning, "MOST_EXACT", 2048 * is_exact)
    rng = np.random.default_rng(seed)
    (process, filters), depths = random_process(rng, orders), np.r_[0:25, 0:15]
    unknown = rng.random((STEPS, NODES)) < 0.15
    unknown[8:20], unknown[16:22, 1], unknown[17] = False, True, True
    to_errors, to_whitened = dense_map(process, filters, depths)
    errors = to_errors @ rng.standard_normal(STEPS * NODES)
    design = (to_whitened @ to_errors)[:, unknown.ravel()]

    question = Conditioning(process, unknown, depths, np.ones(unknown.shape))
    moves, converged = question.moves(errors.reshape(STEPS, NODES))
    spreads = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    expected = np.linalg.lstsq(design, -to_whitened @ errors, rcond=None)[0]
    assert converged
    assert not moves[~unknown].any()
    assert np.abs((moves[unknown] - expected) / spreads).max() < (1e-5 if is_exact else 0.03)
    found = np.sqrt(question.variances()[unknown])
    np.testing.assert_allclose(found, spreads, rtol=1e-5 if is_exact else 0.2)
    assert np.mean(found / spreads) == pytest.approx(1, abs=0.03)


def test_a_search_that_is_cut_short_says_so(rng, monkeypatch):
    monkeypatch.setattr(conditioning, "MOST_EXACT", 0)
    monkeypatch.setattr(conditioning, "MOST_ITERATIONS", 1)
    unknown = rng.random((STEPS, NODES)) < 0.5
    given = random_process(rng, [0] * NODES)[0], unknown, np.arange(STEPS), np.ones(unknown.shape)
    assert not Conditioning(*given).moves(rng.standard_normal(unknown.shape))[1]


@pytest.mark.parametrize("width", [1, 2, 5])
def test_the_diagonal_of_a_banded_inverse(rng, width):
    band = np.vstack([np.full(12, 2.0 * width), rng.uniform(-1, 1, (width - 1, 12))])
    lower = sum(np.diag(own[: 12 - below], -below) for below, own in enumerate(band))
    found = inverse_diagonal(linalg.cholesky_banded(band, lower=True))
    np.testing.assert_allclose(found, np.linalg.inv(lower + np.tril(lower, -1).T).diagonal())


def through_gaps(adjacency, values):
    steps, missing = np.arange(len(values)), np.isnan(values)
    given = np.nan_to_num(values), missing, np.zeros(values.shape), np.ones(len(adjacency))
    return run_through_gaps(Dynamics([csr_array(adjacency)], None), *given, steps, steps)


def test_gaps_are_run_through_as_by_a_plain_loop(rng):
    adjacency, values = np.tril(rng.uniform(-0.5, 0.5, (4, 4))), rng.standard_normal((300, 4))
    values[rng.random(values.shape) < 0.3], values[100:250, 2] = np.nan, np.nan
    expected = np.vstack([np.zeros(4), values])
    for before, now in pairwise(expected):
        now[np.isnan(now)] = (adjacency @ before)[np.isnan(now)]
    np.testing.assert_allclose(through_gaps(adjacency, values), expected[1:], atol=1e-12)


def test_a_node_that_only_its_neighbour_keeps_stable_does_not_run_away(rng):
    adjacency, values = np.array([[1.2, -0.5], [0.9, 0.0]]), rng.standard_normal((100, 2))
    values[20:80, 0] = np.nan
    assert np.abs(np.linalg.eigvals(adjacency)).max() < 1
    filled = through_gaps(adjacency, values)
    assert filled[20, 0] == pytest.approx(adjacency[0] @ values[19])
    assert not filled[40:80, 0].any()
