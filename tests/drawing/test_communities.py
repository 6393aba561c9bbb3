import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from dask_cgp.drawing.communities import lay_out

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize("size", [20, 200])
def test_the_layout_shows_communities(rng, size):
    group, count = rng.permutation(np.arange(5 * size) % 5), 5 * size + 7
    source = rng.integers(5 * size, size=40 * size)
    members = np.argsort(group, kind="stable").reshape(5, size)
    target = members[group[source], rng.integers(size, size=len(source))]
    target[::15] = rng.integers(5 * size, size=len(target[::15]))
    points, found = lay_out(source, target, rng.uniform(-1, 1, len(source)), count)
    assert (found[-7:] == -1).all()
    assert pd.crosstab(group, found[:-7]).max(axis=1).sum() > 0.95 * len(group)
    gaps, nearest = KDTree(points).query(points[:-7], [2])
    assert np.mean(np.append(group, [-1] * 7)[nearest.ravel()] == group) > 0.9
    assert gaps.min() > 0


@pytest.mark.parametrize(
    ("source", "target"),
    [([], []), ([0], [1]), ([0] * 699, range(1, 700)), (range(0, 700, 2), range(1, 700, 2))],
    ids=["empty", "pair", "star", "pairs"],
)
def test_any_graph_gets_a_place_for_each_node(source, target):
    points, _ = lay_out(np.array(source, int), np.array(target, int), np.ones(len(source)), 700)
    assert np.isfinite(points).all()
    assert len(np.unique(points.round(6), axis=0)) == 700
