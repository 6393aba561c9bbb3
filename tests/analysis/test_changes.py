import numpy as np
import pytest

import dask_cgp as cgp
from jobs.scorecard import cases
from jobs.scorecard.measures import agreement_figures

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def figures_of(draw):
    first = cgp.fit(draw.data)
    return agreement_figures(first, cgp.fit(draw.second, like=first), draw)


@pytest.mark.slow
def test_an_edge_that_sets_in_is_told_from_those_that_drift():
    figures = [figures_of(cases.switched_on(seed)) for seed in range(100, 106)]
    assert sum(own["found"] for own in figures) >= 4
    assert sum(own["edges"] for own in figures) <= 2


@pytest.mark.slow
@pytest.mark.realdata
def test_a_new_day_of_traffic_raises_a_handful_of_changes():
    assert figures_of(cases.new_day_of_traffic(0))["edges"] <= 6


def test_each_change_has_its_cause(rng):
    """Node 0 and its copy 2 drive 1 all along. The edge from 4 to 5 ends."""
    values = rng.standard_normal((2, 1000, 8))
    values[:, 1:, 1] += 0.4 * values[:, :-1, 0]
    values[0, 1:, 5] += 0.4 * values[0, :-1, 4]
    values[..., 2] = values[..., 0] + 0.01 * values[..., 2]
    before = cgp.fit(values[0])
    (credited,) = cgp.edges(before, 0.01).query("target == 1")["source"]
    after = cgp.fit(values[1], forbidden=[(credited, 1)])
    table = cgp.changes(before, after, fdr=0.001, details=True)
    causes = {(edge.source, edge.target): edge.cause for edge in table.itertuples()}
    assert next(iter(causes.items())) == ((4, 5), "beyond chance")
    assert causes[0, 1] == causes[2, 1] == "stand-in"
    assert "cause" not in cgp.changes(before, after)
    assert cgp.changes(before, before, details=True).empty
    untested = cgp.fit(values[1], method="lasso_var")
    assert {*cgp.changes(before, untested, details=True)["cause"]} == {"not tested"}


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.0, 0.15])
def test_groups_from_one_population_seldom_differ(spread):
    runs = [figures_of(cases.two_groups(seed, spread))["edges"] for seed in range(100, 120)]
    assert np.count_nonzero(runs) <= 2


@pytest.mark.parametrize(("spread", "change"), [(0.0, 0.2), (0.1, 0.5)])
def test_a_real_difference_between_groups_is_found(spread, change):
    assert figures_of(cases.two_groups(100, spread, change)) == {"edges": 0, "found": 1}


@pytest.mark.parametrize("route", ["gram", "wide"])
def test_the_error_over_runs_is_that_of_the_subjects_own_weights(route):
    runs = cases.two_groups(100, spread=0.15).data
    model = cgp.fit(runs, route=route, lags=1, factors=0)
    for source in range(0, 20, 2):
        own = [
            np.linalg.lstsq(run[:-1, source : source + 2], run[1:, source + 1])[0][0]
            for run in runs
        ]
        edge = (model["source"] == source) & (model["target"] == source + 1)
        error = np.std(own, ddof=1) / np.sqrt(len(runs))
        assert model["run_error"][edge].item() == pytest.approx(error, rel=0.2)
    with pytest.warns(cgp.FitWarning, match="did not compare its runs"):
        cgp.compare(model, model.drop_dims("doubted"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("second", "differs"), [((0.0, 0.3), False), ((0.0, -0.5), True), ((-0.25, 0.3), True)]
)
def test_compare_sees_a_change_in_c(rng, second, differs):
    matrix = cgp.adjacency(cgp.simulate("kr", nodes=30, steps=100, lags=2, seed=1)[1]).toarray()

    def fitted(own, through_graph):
        values = rng.standard_normal((4000, 30))
        for k in range(2, len(values)):
            values[k] += (
                matrix @ (values[k - 1] + through_graph * values[k - 2]) + own * values[k - 2]
            )
        return cgp.fit(values, lags=2)

    table = cgp.compare(fitted(0.0, 0.3), fitted(*second))
    assert (len(table) >= 20) if differs else table.empty
    assert (table["lag"] == 2).sum() >= 0.9 * len(table)
