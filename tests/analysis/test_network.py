import io

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_cgp as cgp
from dask_cgp import plot
from dask_cgp.analysis.network import NO_DIRECTION
from dask_cgp.engine import node_blocks
from dask_cgp.inference import shares
from jobs.benchmarks.troubles import river, troubled
from jobs.scorecard.measures import both_ways, f1
from tests.reference import pairs

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
NAMES = list("abcdefg")
QUICK = {"lags": 3, "factors": 0}


def mixed(rng, steps=2400):
    """a drives b within a step, c drives d three steps later, and e and f share a hidden cause."""
    values = rng.laplace(size=(steps, 7))
    values[:, 4:6] = rng.standard_normal((steps, 2)) + rng.standard_normal((steps, 1))
    values[:, 1] += 0.8 * values[:, 0]
    values[3:, 3] += 0.5 * values[:-3, 2]
    days = pd.date_range("2001", periods=steps, name="time")
    return pd.DataFrame(values * [1, 10, 1, 0.1, 5, 1, 1], days, NAMES)


@pytest.fixture(scope="module")
def fitted():
    table = mixed(np.random.default_rng(0))
    places = pd.DataFrame({"node": NAMES, "lat": np.arange(7.0), "lon": np.arange(7.0) ** 2})
    model = cgp.fit(table, attributes=places, **QUICK)
    return table, model, cgp.network(model, table, fdr=0.001)


def by_pair(links):
    return {"".join(sorted(link.source + link.target)): link for link in links.itertuples()}


def test_each_kind_of_link_is_listed_once_and_as_what_it_is(fitted):
    links = fitted[2]
    assert list(links)[:7] == ["source", "target", "lag", "directed", "share", "repeats", "doubt"]
    found = by_pair(links)
    assert len(links) == len(found) == 3
    assert found["ab"][1:5] == ("a", "b", 0, True)
    assert found["cd"][1:5] == ("c", "d", 3, True)
    assert (found["ef"].lag, found["ef"].directed, found["ef"].doubt) == (0, False, NO_DIRECTION)
    assert links["repeats"].tolist() == [4, 4, 4]
    assert links["share"].is_monotonic_decreasing
    assert (found["ab"].source_lat, found["cd"].target_lon) == (0.0, 9.0)


def test_a_share_is_a_squared_partial_correlation(rng, monkeypatch):
    monkeypatch.setattr(shares, "RIDGE", 0.0)
    mixing = np.array([[1, 0, 0], [0.9, 1, 0], [0.6, 0.8, 1]])
    values = rng.standard_normal((20_000, 3)) @ mixing.T
    links = cgp.network(cgp.fit(values, lags=1, factors=0), values)
    precision = np.linalg.inv(mixing @ mixing.T)
    expected = precision**2 / np.outer(precision.diagonal(), precision.diagonal())
    assert {*map(frozenset, pairs(links))} == {frozenset({0, 1}), frozenset({1, 2})}
    np.testing.assert_allclose(
        links["share"], expected[links["source"], links["target"]], atol=0.02
    )


def test_innovations_are_those_of_each_series_own_regression(rng):
    values = rng.standard_normal((2, 300)).cumsum(axis=1)
    values[1, 100] = np.nan
    left = shares._less_own_past(values, np.arange(300) % 150, 2)
    steps = np.r_[2:150, 152:300]
    past = np.column_stack([values[0, steps - 1], values[0, steps - 2]])
    expected = values[0, steps] - past @ np.linalg.lstsq(past, values[0, steps])[0]
    np.testing.assert_allclose(left[0, steps], expected, atol=1e-8)
    assert np.flatnonzero(np.isnan(left[1])).tolist() == [0, 1, 100, 101, 150, 151]
    scores = shares._normal_scores(values)[0]
    np.testing.assert_allclose(scores, stats.norm.ppf((stats.rankdata(values[0]) - 0.5) / 300))


def test_two_sources_of_one_node_are_not_linked_to_each_other(rng):
    values = rng.laplace(size=(3000, 3))
    values[:, 2] += values[:, 0] + values[:, 1]
    links = cgp.network(cgp.fit(values, lags=1, factors=0), values, fdr=0.001)
    assert pairs(links) == {(0, 2), (1, 2)}


def test_a_link_that_sets_in_halfway_repeats_in_two_blocks(rng):
    values = rng.standard_normal((4000, 4))
    values[2000:, 1] += values[2000:, 0]
    values[1000:, 3] += 0.4 * values[999:-1, 2]
    links = cgp.network(cgp.fit(values, lags=1, factors=0), values, fdr=0.001)
    assert dict(zip(links["lag"], links["repeats"], strict=True)) == {0: 2, 1: 3}


def test_unrelated_series_have_next_to_no_link():
    kinds = (), ("volatility",), ("rare",), ("heavy tails",)
    records = (troubled(kind, 12, 1000, parents=0, seed=n).values for n, kind in enumerate(kinds))
    assert sum(len(cgp.network(cgp.fit(own, **QUICK), own)) for own in records) <= 1


def test_a_season_that_all_share_makes_no_link(rng):
    table = mixed(rng)
    table += 3 * table.std().to_numpy() * np.sin(np.arange(len(table)) * 2 * np.pi / 7)[:, None]
    assert {*by_pair(cgp.network(cgp.fit(table, **QUICK), table, fdr=0.001))} == {"ab", "cd", "ef"}


@pytest.mark.parametrize("form", ["gaps", "runs", "walks", "reordered", "lasso"])
def test_other_forms_of_the_data_give_the_same_links(rng, form):
    table, options = mixed(rng), QUICK
    if form == "gaps":
        table = table.mask(rng.random(table.shape) < 0.15).assign(g=np.nan)
    elif form == "runs":
        table = [table[start : start + 60] + rng.normal(0, 9, 7) for start in range(0, 2400, 60)]
    elif form == "walks":
        table, options = table.cumsum(), {"lags": 4, "factors": 0}
    model = cgp.fit(
        table,
        **({"method": "lasso_var", "lags": 3, "lambda1": 0.1} if form == "lasso" else options),
    )
    found = by_pair(
        cgp.network(model, table[NAMES[::-1]] if form == "reordered" else table, fdr=0.001)
    )
    # A VAR's edges are those of its first lag.
    assert {*found} == {"ab", "ef"} | ({"cd"} if form != "lasso" else set())
    assert found["ab"][1:4] == ("a", "b", 0)


def test_a_measured_driver_and_steps_that_are_left_out_make_no_link(rng):
    table, driver = mixed(rng), rng.standard_normal(2400)
    table[["c", "g"]] += 2 * driver[:, None]
    is_winter = table.index.month.isin([12, 1, 2])
    table["g"] += 3 * table["a"] * ~is_winter
    model = cgp.fit(table, exog=driver, where="month=12,1,2", **QUICK)
    found = by_pair(cgp.network(model, table, exog=driver, fdr=0.001))
    assert {"ab", "ef"} <= {*found} <= {"ab", "cd", "ef"}
    assert "ag" in by_pair(cgp.network(model, table, exog=driver, where=None))


def test_forbidden_edges_turn_a_link_or_drop_it(fitted):
    table = fitted[0]
    model = cgp.fit(table, forbidden=[("a", "b"), ("b", "a"), ("e", "f")], **QUICK)
    found = by_pair(cgp.network(model, table, fdr=0.001))
    assert {*found} == {"cd", "ef"}
    assert found["ef"][1:5] == ("f", "e", 0, True)


def test_blocks_of_nodes_and_a_cluster_change_nothing(fitted, monkeypatch, cluster):
    table, model, links = fitted
    monkeypatch.setattr(node_blocks, "BLOCK_VALUES", 5000)
    pd.testing.assert_frame_equal(cgp.network(model, table, fdr=0.001), links, atol=1e-6)


def test_stretches_stand_for_a_record_that_is_too_long_to_keep(fitted, monkeypatch):
    table, model, links = fitted
    monkeypatch.setattr(shares, "KEPT_VALUES", 0)
    found = cgp.network(model, table, fdr=0.001)
    assert {*by_pair(found)} == {*by_pair(links)}
    assert not np.allclose(found["share"], links["share"])


def test_too_few_steps_and_a_bad_rate_are_refused(fitted):
    table, model, _ = fitted
    with pytest.raises(cgp.InputError, match="needs 20 steps"):
        cgp.network(model, table[:15])
    with pytest.raises(cgp.InputError, match="fdr"):
        cgp.network(model, table, fdr=2)


@pytest.mark.slow
def test_a_fast_river_is_recovered_far_better_than_by_its_edges():
    scores = []
    for seed in range(3):
        values, true = river(np.random.default_rng(seed))
        model = cgp.fit(values)
        lists = pairs(cgp.edges(model, fdr=0.05)), both_ways(cgp.network(model, values))
        scores.append([f1(own, true) for own in lists])
    edges, links = np.mean(scores, axis=0)
    assert links > 0.65 > edges + 0.2


def test_exports_keep_the_table_and_give_an_undirected_link_both_ways(fitted, tmp_path):
    links = fitted[2]
    for suffix in ("csv", "parquet", "graphml"):
        cgp.export(links, tmp_path / f"links.{suffix}")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "links.parquet"), links)
    from_csv = cgp.to_networkx(pd.read_csv(tmp_path / "links.csv"))
    for graph in cgp.to_networkx(links), from_csv, nx.read_graphml(tmp_path / "links.graphml"):
        assert {*map("".join, graph.edges)} == {"ab", "cd", "ef", "fe"}
        assert (graph["c"]["d"]["lag"], graph.nodes["d"]["lon"]) == (3, 9.0)
    with pytest.raises(cgp.InputError, match="Give fdr to network"):
        cgp.to_networkx(links, fdr=0.05)
    with pytest.raises(cgp.InputError, match="lacks lag"):
        cgp.export(links.drop(columns="lag"), tmp_path / "other.csv")


def test_pictures_give_a_head_only_to_a_sure_direction(fitted):
    links = fitted[2]
    styles = [
        type(text.arrow_patch.get_arrowstyle()).__name__ for text in plot.network(links).texts[:3]
    ]
    assert [style == "Curve" for style in styles] == (~links["directed"]).tolist()
    assert np.count_nonzero(plot.heat_map(links).images[0].get_array()) == 4
    assert [text.get_text() for text in plot.flow_map(links).get_legend().texts] == [
        "eastward (2)",
        "direction not sure (1)",
        "a number is a delay",
    ]
    plt.close("all")


def test_the_command_prints_or_writes_the_table(fitted, cli, tmp_path):
    table, model, links = fitted
    table.to_csv(series := tmp_path / "series.csv")
    cgp.save(model, result := tmp_path / "result.zarr")
    printed = pd.read_csv(io.StringIO(cli("network", result, series, "--fdr", 0.001).stdout))
    assert pairs(printed) == pairs(links)
    cli("network", result, series, "--top", 1, "--output", tmp_path / "links.graphml")
    assert list(nx.read_graphml(tmp_path / "links.graphml").edges) == [("a", "b")]


def test_the_report_leads_with_it_only_where_most_acts_within_a_step(fitted, data, model):
    table, mostly_at_once, _ = fitted
    names = {"a": "<b>a"}
    renamed = mostly_at_once.assign_coords(node=[names.get(name, name) for name in NAMES])
    page = cgp.report(renamed, data=table.rename(columns=names)).html
    assert page.index('id="network"') < page.index('id="explorer"')
    assert "&lt;b&gt;a \N{RIGHTWARDS ARROW} b" in page
    page = cgp.report(model, data=data).html
    assert page.index('id="network"') > page.index('id="explorer"')
    assert "to see the network" in cgp.report(mostly_at_once).html


def test_cells_of_a_grid_keep_their_coordinates(rng):
    values = rng.laplace(size=(800, 2, 3))
    values[:, 1, 2] += values[:, 0, 1]
    field = xr.DataArray(
        values, {"lat": [10.0, 20.0], "lon": [1.0, 2.0, 3.0]}, ("time", "lat", "lon")
    )
    (link,) = cgp.network(cgp.fit(field, lags=1, factors=0), field, fdr=0.001).itertuples()
    assert (link.source_lat, link.source_lon, link.target_lat, link.target_lon) == (10, 2, 20, 3)
