import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dask_cgp as cgp
from tests import reference

GRAPHS = ["kr", "sbm", "er", "pl"]


@given(st.sampled_from(GRAPHS), st.integers(2, 80), st.integers(1, 5), st.integers(0, 1000))
def test_every_process_is_stable(graph, nodes, lags, seed):
    data, truth = cgp.simulate(graph, nodes=nodes, steps=3, lags=lags, seed=seed)
    assert reference.companion_radius([p.toarray() for p in cgp.filters(truth)]) < 1
    assert data.shape == (3, nodes)


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_true_model_leaves_unit_white_noise(graph):
    data, truth = cgp.simulate(graph, nodes=100, steps=2000)
    design, targets = reference.lagged(data.values, 3)
    noise = targets - design @ reference.coefficients(truth).T
    assert noise.var() == pytest.approx(1, abs=0.02)
    assert np.abs(noise.T @ (design / design.std(axis=0)) / len(noise)).max() < 5.5 / 2000**0.5


def test_the_graphs_follow_the_papers_recipes():
    graphs = {
        graph: cgp.adjacency(cgp.simulate(graph, nodes=400, steps=1)[1]).toarray()
        for graph in GRAPHS
    }
    for graph, matrix in graphs.items():
        radius = np.abs(np.linalg.eigvals(matrix)).max()
        assert radius == pytest.approx(1 / 1.1 if graph == "sbm" else 1 / 1.5)
        assert not np.allclose(matrix, matrix.T)
    assert ((graphs["kr"] != 0).sum(axis=1) == 7).all()
    assert (graphs["er"] != 0).mean() == pytest.approx(0.0377, abs=0.003)
    assert (graphs["pl"] != 0).sum(axis=1).max() > 5 * np.median((graphs["pl"] != 0).sum(axis=1))


def test_the_seed_decides_everything():
    short, long, other = (
        cgp.simulate("er", nodes=30, steps=steps, seed=seed)[0]
        for steps, seed in [(20, 3), (50, 3), (20, 4)]
    )
    xr.testing.assert_identical(short, long[:20])
    assert not np.allclose(short, other)


@pytest.mark.parametrize("bad", [{"graph": "ring"}, {"nodes": 1}, {"steps": 0}, {"seed": -1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(cgp.InputError, match=next(iter(bad))):
        cgp.simulate(**bad)
