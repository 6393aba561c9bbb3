import numpy as np

from dask_cgp.numerics.levels import Profile, recent_levels
from dask_cgp.numerics.preprocessing import Basis, TrendSums


def test_a_profile_has_a_slot_for_each_time_and_kind_of_day():
    profile = Profile(2, start=1, kinds=(0, 0, 1), odd_days=(3,), odd_kinds=(1,))
    assert profile.slots(np.arange(11)).tolist() == [3, 0, 1, 0, 1, 2, 3, 2, 3, 0, 1]


def test_a_level_is_a_running_mean_until_it_jumps(rng):
    values = rng.standard_normal((200, 2)) + np.outer(np.arange(200) >= 150, [0, 20])
    levels = recent_levels(values, np.zeros((200, 1), int), np.array([np.inf, 3.0]))
    np.testing.assert_allclose(levels[:, 0], values[:, 0].cumsum() / np.arange(1, 201))
    np.testing.assert_allclose(levels[154:, 1], 20, atol=2.5)
    values[100, 1] = 30
    assert recent_levels(values, np.zeros((200, 1), int), np.array([3.0]))[100, 1] < 1


def test_trends_of_nodes_with_gaps_add_across_blocks(rng):
    basis = Basis(90, 1, [7]).at(np.arange(90))
    values = 1e6 + rng.standard_normal((90, 4))
    values[:40, 0] = values[rng.random(90) < 0.3, 1] = values[50:, 2] = np.nan
    blocks = []
    for own in np.split(np.arange(90), 3):
        origin = np.zeros((basis.shape[1], 4))
        origin[0] = np.nan_to_num(np.fmax.reduce(values[own]))
        deviations = np.nan_to_num(values[own] - origin[0])
        blocks.append(TrendSums.of(deviations, basis[own], origin, np.isnan(values[own])))
    trend, variance = (blocks[0] + blocks[1] + blocks[2]).fitted()
    for node, seen in enumerate(~np.isnan(values.T)):
        expected, (squares,), *_ = np.linalg.lstsq(basis[seen], values[seen, node] - 1e6)
        np.testing.assert_allclose(trend[1:, node], expected[1:], atol=1e-6)
        np.testing.assert_allclose(variance[node], squares / seen.sum(), rtol=1e-6)
