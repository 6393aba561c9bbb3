"""Stand-ins, common causes and passing links: what a calibrated test of an edge cannot see."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import softmax

import dask_cgp as cgp
from dask_cgp.analysis.firm_edges import CHANCE, UNEXAMINED, UNTESTED, WORDS
from dask_cgp.model import Doubt
from jobs.benchmarks.troubles import troubled
from jobs.scorecard import cases
from jobs.scorecard.measures import quoted_figures

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
PLAIN = {"lags": 1, "own_lags": 1, "max_delay": 1, "factors": 0, "despike": False}


def edge_of(model, source, target):
    table = cgp.edges(model, details=True)
    return table[(table["source"] == source) & (table["target"] == target)].iloc[0]


def mean_figures(draws):
    return pd.DataFrame([quoted_figures(cgp.fit(draw.data), draw) for draw in draws]).mean()


def with_copies(rng, blur, steps=600):
    """Node 0 drives 1. Nodes 2 to 7 are copies of 0, and 8 to 11 are bystanders."""
    values = rng.standard_normal((steps, 12))
    values[1:, 1] += 0.3 * values[:-1, 0]
    values[:, 2:8] = values[:, [0]] + blur * values[:, 2:8]
    return values


@pytest.mark.parametrize("route", ["gram", "wide"])
@pytest.mark.parametrize("seed", range(3))
def test_stand_ins_are_the_credible_set_of_separate_regressions(route, seed):
    values = with_copies(np.random.default_rng(seed), np.geomspace(0.1, 0.8, 6))
    table = cgp.edges(cgp.fit(values, route=route, **PLAIN), 0.05, details=True)
    edge, *others = table[table["target"] == 1].sort_values("q_value").itertuples()
    held = [1, *(other.source for other in others)]
    rivals = np.setdiff1d(range(12), held)
    fits = [sm.OLS(values[1:, 1], sm.add_constant(values[:-1, [*held, n]])).fit() for n in rivals]
    shares = softmax([fit.llf for fit in fits])
    named = np.isin(rivals, [edge.source, *edge.stand_ins])
    assert 0.94 < shares[named].sum() < 0.96 + shares[named].min()
    assert shares[named].min() > shares[~named].max()
    assert WORDS[Doubt.STAND_INS] in edge.doubt
    own = fits[list(rivals).index(edge.source)]
    assert edge.estimate == pytest.approx(own.params[-1], rel=0.01)
    assert [edge.lower, edge.upper] == pytest.approx(own.conf_int()[-1], abs=0.01)


def test_stand_ins_keep_their_labels_past_excluded_nodes_and_a_store(rng, tmp_path):
    values = np.column_stack([np.ones(600), with_copies(rng, 0.03)])
    names = ["flat", "cause", "effect", *(f"copy {n}" for n in range(6)), *"wxyz"]
    model = cgp.fit(pd.DataFrame(values, columns=names), forbidden=[("copy 5", "effect")])
    cgp.save(model, tmp_path / "r")
    table = cgp.edges(cgp.load(tmp_path / "r"), 0.05, details=True)
    pd.testing.assert_frame_equal(table, cgp.edges(model, 0.05, details=True))
    (edge,) = table[table["target"] == "effect"].itertuples()
    assert len({edge.source, *edge.stand_ins} & {"cause", *names[3:8]}) >= 4
    assert {*edge.stand_ins} <= {"cause", *names[3:8]} - {edge.source}


def test_a_late_copy_stands_in_at_its_own_delay(rng):
    values = rng.standard_normal((1000, 8))
    values[1:, 2] = values[:-1, 0] + 0.02 * values[1:, 2]
    values[2:, 1] += 0.3 * values[:-2, 0]
    (edge,) = cgp.edges(cgp.fit(values), 0.05, details=True).query("target == 1").itertuples()
    assert {edge.source, *edge.stand_ins} == {0, 2}


def test_a_link_of_one_half_is_in_doubt_and_a_lasting_one_is_not(rng):
    values = rng.standard_normal((2000, 8))
    values[1000:, 1] += 0.5 * values[999:-1, 0]
    values[1:, 3] += 0.25 * values[:-1, 2]
    model = cgp.fit(values)
    assert edge_of(model, 0, 1)["doubt"] == WORDS[Doubt.ONE_PERIOD]
    assert edge_of(model, 2, 3)["doubt"] == ""


def test_a_link_of_a_few_events_is_in_doubt(rng):
    values = rng.standard_normal((1000, 8))
    for step, size in ((100, 12), (250, 12), (400, -12), (650, -12), (800, 12)):
        values[step, 0] += size
        values[step + 1, 1] += size
    assert WORDS[Doubt.FEW_STEPS] in edge_of(cgp.fit(values, **PLAIN), 0, 1)["doubt"]


def test_a_source_that_cancels_the_noise_of_another_is_in_doubt(rng):
    own, market = rng.standard_normal((3000, 6)), rng.standard_normal((3000, 1))
    values = own + market * [1.5, 0, 1.5, 0, 0, 0]
    values[1:, 1] += 0.8 * own[:-1, 0]
    model = cgp.fit(values, **PLAIN)
    assert edge_of(model, 0, 1)["doubt"] == ""
    assert edge_of(model, 2, 1)["doubt"] == WORDS[Doubt.BORROWED]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("troubles", "nodes", "least_found"),
    [
        (["local drivers"], 60, 0.8),
        (["drivers"], 12, 0.5),
        (["drivers", "volatility"], 60, 0.8),
        (["average reference"], 12, 0.8),
    ],
)
def test_few_firm_edges_come_from_hidden_drivers(troubles, nodes, least_found):
    seeds = range(100, 100 + 180 // nodes)
    figures = mean_figures(cases.simulated(troubles, seed, nodes=nodes) for seed in seeds)
    assert figures["false"] > 0.25
    assert figures["firm false"] <= 0.15
    assert figures["firm found"] >= least_found


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["delayed driver", "delayed brief driver"])
def test_a_driver_with_delays_of_its_own_is_removed(trouble):
    figures = mean_figures(cases.simulated([trouble], seed) for seed in (100, 101))
    assert figures["false"] <= 0.2
    assert figures["firm false"] <= 0.15
    assert figures["firm found"] >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["kr", "er", 5, 12])
def test_symmetric_and_dense_graphs_are_firm_and_their_intervals_hold(kind):
    if isinstance(kind, str):
        draws = [cases.graph_process(kind, seed, nodes=100, steps=2000) for seed in (100, 101)]
    else:
        size = {"nodes": kind, "parents": 0.75 * (kind - 1), "weights": (0.1, 0.2)}
        draws = [cases.simulated((), seed, **size) for seed in range(100, 100 + 120 // kind)]
    figures = mean_figures(draws)
    assert figures["firm found"] >= 0.9 * figures["found"]
    # No interval that passed the test holds the 0 of a false edge.
    assert 0.92 <= figures["covered"] / (1 - figures["false"]) <= 0.98


@pytest.mark.slow
def test_both_routes_have_the_same_doubts_with_gaps_and_runs(rng):
    values = troubled(["local drivers"], nodes=24, steps=1800).values
    values = np.column_stack([values, values[:, :4] + 0.1 * rng.standard_normal((1800, 4))])
    values[200:260, 3] = values[900:1000, 25] = np.nan
    fits = (cgp.fit(np.split(values, 3), route=route, lambda1=0.1) for route in ("gram", "wide"))
    gram, wide = (cgp.edges(model, 0.01, details=True) for model in fits)
    assert gram["doubt"].nunique() > 2
    pd.testing.assert_frame_equal(gram, wide, atol=1e-3, rtol=1e-2)


def test_firm_edges_are_those_with_no_doubt_in_the_order_asked_for(rng):
    model = cgp.fit(troubled(["local drivers"], nodes=16).values * rng.uniform(1, 50, 16))
    table = cgp.edges(model, details=True)
    assert ((table["doubt"] == CHANCE) == (table["q_value"] > 0.05)).all()
    firm = cgp.edges(model, details=True, firm=True)
    assert 0 < len(firm) < (table["q_value"] <= 0.05).sum()
    pd.testing.assert_frame_equal(firm, table[table["doubt"] == ""].reset_index(drop=True))
    np.testing.assert_allclose((table["lower"] + table["upper"]) / 2, table["estimate"])
    by_strength = cgp.edges(model, details=True, sort="strength")
    assert by_strength["strength"].abs().is_monotonic_decreasing
    assert not by_strength["weight"].abs().is_monotonic_decreasing
    with pytest.raises(cgp.InputError, match="sort must be"):
        cgp.edges(model, sort="z")
    heading, text = cgp.summary(model).lines[0]
    assert (heading, text.split()[0]) == ("Firm", str(len(firm)))
    assert cgp.summary(model).lines[1][0] == "In doubt"


def test_a_model_that_was_not_examined_says_so(data, model):
    older = model.drop_dims(["doubted", "stand_in"])
    untested = cgp.fit(data, lags=2, method="simplified")
    for own, doubt, way_out in (
        (older, UNEXAMINED, "Fit it again"),
        (untested, UNTESTED, "refined"),
    ):
        assert doubt in cgp.edges(own, details=True)["doubt"].values
        assert "" not in cgp.edges(own, details=True)["doubt"].values
        with pytest.raises(cgp.InputError, match=way_out):
            cgp.edges(own, firm=True)


def test_no_edge_is_firm_if_the_tests_cannot_be_trusted(model):
    assert len(cgp.edges(model, firm=True))
    assert cgp.edges(model.assign_attrs(trusted=False), firm=True).empty


@pytest.mark.parametrize("kind", ["average", "percent", "neither"])
def test_series_that_sum_to_a_constant_draw_a_warning(rng, kind, recwarn):
    values = np.exp(0.4 * rng.standard_normal((300, 8)))
    if kind == "average":
        values -= values.mean(axis=1, keepdims=True)
    if kind == "percent":
        values = (100 * values / values.sum(axis=1, keepdims=True)).round()
    values[50, 2] = np.nan
    cgp.fit(values)
    assert any("sum to a constant" in str(one.message) for one in recwarn) == (kind != "neither")
