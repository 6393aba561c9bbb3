import numpy as np
import pytest
from matplotlib.figure import Figure

import dask_cgp as cgp
from dask_cgp import plot
from jobs.benchmarks import further_questions as cases

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


@pytest.mark.slow
def test_compare_finds_the_edge_that_was_switched_on_and_little_else():
    others = 0
    for seed in range(6):
        before, after, edge = cases.two_periods(15, 1000, 0.35, seed)
        a, b = cgp.fit(before), cgp.fit(after)
        table = cgp.compare(a, b)
        assert tuple(table.loc[0, ["source", "target"]]) == edge
        assert table.loc[0, "weight_b"] == pytest.approx(0.35, abs=0.12)
        assert table.loc[0, "z"] > 0
        others += len(table) - 1
    assert others <= 1
    np.testing.assert_allclose(cgp.compare(b, a)["z"], -table["z"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:The models have")
def test_what_factors_take_up_is_no_change(seed):
    data = cgp.simulate("kr", nodes=10, steps=1000, lags=1, seed=seed)[0]  # Dense: either will do.
    assert cgp.compare(cgp.fit(data[:500], factors=2), cgp.fit(data[500:], factors=0)).empty


def test_compare_matches_nodes_by_label(data):
    a = cgp.fit(data[:200], lags=1, factors=0)
    with pytest.warns(cgp.FitWarning, match="Left out nodes.*: a"):
        assert cgp.compare(a, cgp.fit(data[200:, :0:-1], lags=1, factors=0)).empty
    with pytest.raises(cgp.InputError, match="standard errors"):
        cgp.compare(a, cgp.fit(data, lags=1, method="simplified"))
    with pytest.raises(cgp.InputError, match="steps differ"):
        cgp.compare(a, cgp.fit(data[::2], lags=1))


def test_an_edge_that_was_not_selected_has_no_weight():
    before, after, (source, target) = cases.two_periods(6, 1000, 0.5, seed=0)
    a, b = (cgp.fit(own, lags=1, factors=0, concavity=0.5) for own in (before, after))
    assert not cgp.adjacency(a)[target, source]
    table = cgp.compare(a, b)
    assert table.loc[0, ["weight_a", "weight_b", "difference"]].isna().tolist() == [1, 0, 1]
    ax = plot.differences(table, ax=Figure().subplots())
    assert "not selected" in ax.get_legend_handles_labels()[1]
