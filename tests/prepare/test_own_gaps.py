"""A gap costs only the node that has it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from distributed import Client

import dask_cgp as cgp
from dask_cgp.numerics.interpolation import FADE_STEPS
from dask_cgp.prepare import one_pass
from dask_cgp.prepare.own_gaps import Presence, forecast_rule
from jobs import datasets
from jobs.benchmarks import records
from jobs.benchmarks.troubles import troubled
from tests import reference
from tests.reference import assert_same_model, coefficients
from tests.scheduled.updates import job, write
from tests.troubles import decision, discoveries, paired, passes_over, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
RULE = 0.5, 1  # a carry, and the own lags that must be seen


@pytest.fixture
def gappy(data):
    data[:150, 0] = data[100:260, 1] = data[330:, 2] = data[40:47, 3] = np.nan
    data[np.arange(400) % 7 > 4, 4] = np.nan
    return data


def by_hand(values, degree):
    """Return standardised series with forecasts in their gaps, by plain loops."""
    clock, filled = np.linspace(-1, 1, len(values)), np.zeros(values.shape)
    for node, series in enumerate(values.T):
        seen = ~np.isnan(series)
        series = series - np.polyval(np.polyfit(clock[seen], series[seen], degree), clock)
        series, last = series / np.nanstd(series), -np.inf
        for step in range(len(series)):
            last = step if seen[step] else last
            if step - last <= FADE_STEPS:
                filled[step, node] = series[last] * RULE[0] ** (step - last)
    return filled


@pytest.mark.parametrize("route", ["gram", "wide"])
@pytest.mark.parametrize(("degree", "chunks"), [(0, 400), (2, 23)])
def test_each_row_is_scikit_learns_lasso_on_its_own_steps(
    gappy, small_blocks, monkeypatch, route, degree, chunks
):
    monkeypatch.setattr(one_pass, "forecast_rule", lambda *_: [np.full(12, own) for own in RULE])
    options = {"lags": 2, "method": "lasso_var", "lambda1": 0.04, "tol": 1e-10, "detrend": degree}
    model = cgp.fit(gappy.chunk(time=chunks), route=route, **options)

    design, targets = reference.lagged(by_hand(gappy.values, degree), 2)
    seen, scale = ~np.isnan(gappy.values), model["scale"].values
    found = coefficients(model) * np.tile(scale, 2) / scale[:, None]
    for node in range(12):
        own = seen[2:, node] & seen[1:-1, node]
        expected = reference.lasso(design[own], targets[own, node], 0.04)
        np.testing.assert_allclose(found[node], expected, atol=1e-7)
        assert model["own_steps"].values[node] == own.sum()
    assert model.attrs["route"] == route
    assert (model.attrs["steps_skipped"], int(model["filled"].sum())) == (0, 0)
    assert model["unseen"].values.tolist() == (~seen).sum(axis=0).tolist()


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.slow),
        {"lags": 3, "own_lags": 0, "max_delay": 0, "factors": 0},
        pytest.param({"own_lags": 3, "factors": 1}, marks=pytest.mark.slow),
        pytest.param({"exog": np.sin(np.arange(400.0) ** 2), "season": 7}, marks=pytest.mark.slow),
        pytest.param({"where": "month=1..9", "detrend": 1}, marks=pytest.mark.slow),
        {"method": "simplified", "lags": 2, "lambda1": 0.1},
    ],
)
def test_both_routes_and_any_chunks_give_one_model(gappy, small_blocks, options):
    gram = cgp.fit(gappy, route="gram", tol=1e-7, **options)
    wide = cgp.fit(gappy.chunk(time=70), route="wide", tol=1e-7, **options)
    assert (gram["status"] == "used").all()
    assert_same_model(wide, gram, atol=1e-4)
    if "z" in gram:
        np.testing.assert_allclose(wide["z"], gram["z"], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["gram", "wide"])
def test_a_cluster_and_a_checkpoint_give_it_too(cluster, rng, tmp_path, route):
    values = records.ragged(troubled(["delays"], nodes=150, steps=500).values, rng)
    expected = cgp.fit(values, route=route)
    with Client(cluster.address):
        for _ in ("kept", "resumed"):
            found = cgp.fit(values, route=route, checkpoint=tmp_path)
            assert_same_model(found, expected, atol=1e-4)
            assert discoveries(found) == discoveries(expected)


@pytest.mark.parametrize("method", ["svar", "base"])
def test_other_methods_keep_as_much_as_they_can(gappy, method):
    model = cgp.fit(gappy, method=method, lags=2, lambda1=0.1)
    assert (model["status"] == "used").all() == (method == "svar")


def test_hubers_loss_takes_the_wide_route(gappy):
    options = {"method": "lasso_var", "lags": 2, "lambda1": 0.1, "tol": 1e-7}
    with pytest.warns(cgp.FitWarning, match="Took the wide route"):
        huber = cgp.fit(gappy, loss="huber", huber_threshold=100, route="gram", **options)
    assert_same_model(huber, cgp.fit(gappy, **options), atol=1e-5)


def test_an_edges_error_is_that_of_the_steps_that_its_ends_share(rng):
    values = paired(rng, 6, 4000)[0]
    values[:1500, 0] = values[2500:, 1] = np.nan
    table = cgp.edges(cgp.fit(values, lags=1), details=True).set_index(["source", "target"])
    shared = values[1500:2500]
    fit = sm.OLS(shared[1:, 1], sm.add_constant(shared[:-1, :2])).fit()
    assert table.loc[(0, 1), "std_error"] == pytest.approx(fit.bse[1], rel=0.1)
    assert table.loc[(0, 1), "std_error"] == pytest.approx(2 * table.loc[(2, 3), "std_error"], 0.15)


def test_a_pair_that_never_overlaps_is_untested(rng):
    values, true = paired(rng, 6, 900)
    values[:500, 0] = values[450:, 3] = values[200:, 4] = np.nan
    with pytest.warns(cgp.FitWarning, match="4 possible edges could not be tested"):
        model = cgp.fit(values)
    untested = np.argwhere(cgp.edge_scores(model, values).isnull().values).tolist()
    assert untested == [[0, 3], [0, 4], [3, 0], [4, 0]]
    assert true - {(4, 5)} <= discoveries(model) <= true
    assert summary_of(model)["Untested"].startswith("4 possible edges")
    assert "left to their own nodes" in decision(model, "missing values")["value"]


def test_untested_pairs_are_counted_as_a_dense_table_would(rng):
    seen = np.repeat(rng.random((6, 30)) < 0.4, 20, axis=0)
    seen = seen[:, seen.any(axis=0)]
    gaps = [(n, step, step + 1) for step, n in np.argwhere(~seen)]
    presence = Presence.of(np.array(gaps), np.arange(seen.shape[1]), len(seen))
    assert presence.untested_pairs() == np.count_nonzero(seen.T @ seen == 0) > 0


def test_only_the_own_lags_that_matter_must_be_seen(rng):
    signal = troubled(["rhythms"], nodes=3, parents=0).values
    signal[:, 0], signal[:, 2] = rng.standard_normal(2000), np.nan
    record = passes_over(signal).record
    assert forecast_rule(record, record.trend, 8)[1].tolist() == [0, 2, 1]


@pytest.mark.parametrize("transform", ["auto", "difference"])
def test_no_value_is_made_up_for_a_weekend(rng, transform):
    shocks = rng.standard_normal((1500, 9)) + rng.standard_normal((1500, 1))
    model = cgp.fit(records.closed_at_weekends(shocks, rng), transform=transform)
    assert not model["filled"].any()
    assert not discoveries(model)
    assert transform != "auto" or model["differenced"].all()


def test_a_quarterly_series_among_monthly_ones_is_named(rng):
    table = pd.DataFrame(paired(rng, 4, 240)[0], pd.date_range("2000", periods=240, freq="MS"))
    table = table.add_prefix("s").assign(GDP=np.where(np.arange(240) % 3, np.nan, rng.random(240)))
    with pytest.warns(cgp.FitWarning, match=r"\(GDP\) as seen only every 3 steps, quarterly"):
        model = cgp.fit(table)
    assert model["status"].values[-1] == "seen only every 3 steps"


@pytest.mark.parametrize(("steps", "status"), [(15, "mostly empty"), (30, "used")])
@pytest.mark.parametrize("end", [slice(None), slice(None, None, -1)], ids=["first", "last"])
def test_a_node_needs_only_enough_steps_of_its_own(rng, steps, status, end):
    values, true = paired(rng, 9, 1500)
    values[end][steps:, 8] = np.nan
    model = cgp.fit(values)
    assert model["status"].values[8] == status
    assert model.attrs["converged"]
    assert discoveries(model) == true


def test_a_missing_source_has_no_stand_in(rng):
    """While a strong source is missing, its other follower tells what it did."""
    wrong = 0
    for _ in range(4):
        values = rng.standard_normal((3000, 5)) * [3, 1, 1, 1, 1]
        values[:, 1] += values[:, 0]
        values[1:, 2] += values[:-1, 0]
        values[1000:1300, 0] = np.nan
        found = discoveries(cgp.fit(values, factors=0))
        assert (0, 2) in found
        wrong += (1, 2) in found
    assert not wrong


@pytest.mark.parametrize("walks", [False, True])
def test_predictions_go_on_through_holes_and_use_no_later_value(gappy, monkeypatch, walks):
    gappy = gappy.cumsum("time").where(gappy.notnull()) if walks else gappy
    model = cgp.fit(gappy, lags=3)
    predicted = cgp.predict(model, gappy)
    assert np.isfinite(predicted[3:, 3:]).all()
    assert walks or np.isfinite(predicted[3:]).all()
    xr.testing.assert_allclose(cgp.predict(model, gappy[:345]), predicted[:345])
    monkeypatch.setattr("dask_cgp.engine.series.BLOCK_VALUES", 12)
    xr.testing.assert_allclose(cgp.predict(model, gappy.chunk(time=50)).compute(), predicted)
    ahead = cgp.forecast(model, gappy[:344], steps=1)["mean"]
    xr.testing.assert_allclose(ahead[0], predicted[344])


@pytest.mark.parametrize("walks", [False, True])
def test_intervals_hold_where_the_last_steps_have_holes(rng, walks):
    values = paired(rng, 200, 400, 0.6)[0]
    values = values.cumsum(axis=0) if walks else values
    model, held = cgp.fit(values[:300], lags=2, lambda1=0.2, factors=0), []
    for end in range(300, 400, 20):
        record = values[:end].copy()
        record[-8:, ::2] = np.nan
        band, actual = cgp.forecast(model, record, steps=2), values[end : end + 2]
        held.append((band["lower"].values < actual) & (actual < band["upper"].values))
    for nodes in (slice(0, None, 2), slice(1, None, 2)):
        assert 0.91 < np.mean(np.array(held)[..., nodes]) < 0.985


def test_the_other_questions_are_answered_with_no_complete_step(rng):
    values = paired(rng, 8, 1500)[0]
    values[:, 5] += values[:, 2]
    values[:800, 0] = values[700:, 7] = np.nan
    model = cgp.fit(values)
    with pytest.warns(cgp.FitWarning, match="Links of 0, 7 come out too weak"):
        links = cgp.same_step_links(model, values)
    assert [{*pair} for pair in reference.pairs(links)] == [{2, 5}]
    assert np.isfinite(cgp.diagnose(model, values)["error"]).all()
    assert np.isfinite(cgp.connectedness(model, values)["total"])
    assert "Gaps" in cgp.report(model, data=values).html


def test_an_edge_that_one_period_could_not_see_has_not_changed(rng):
    values = paired(rng, 8, 6000, 0.5)[0]
    values[3000:4500, 0] = values[4450:, 1] = np.nan
    first = cgp.fit(values[:3000], lags=1)
    assert cgp.compare(first, cgp.fit(values[3000:], like=first)).empty


def test_a_short_or_late_series_among_walks_is_one_too(rng):
    values = paired(rng, 10, 1600)[0]
    values[:, :9] = values[:, :9].cumsum(axis=0)
    values[:1540, 8:] = np.nan
    assert cgp.fit(values, lags=2)["differenced"].values.tolist() == [True] * 9 + [False]
    later = cgp.fit_windows(values, size=800, lags=2)[1]
    assert later["differenced"].values.tolist() == [True] * 9 + [False]


@pytest.mark.slow
def test_windows_take_each_node_while_it_is_there(rng):
    values, true = paired(rng, 8, 2400)
    values[:1100, :2] = values[1300:1400, 4] = np.nan
    first, second, third = cgp.fit_windows(values, size=800)
    assert (first["status"].values == "used").tolist() == [False] * 2 + [True] * 6
    assert all(discoveries(model) >= true for model in (second, third))


@pytest.mark.slow
def test_an_update_with_a_late_starter_equals_a_full_fit(data, tmp_path):
    options = {"lags": 2, "lambda1": 0.08, "tol": 1e-7, "own_lags": 0, "max_delay": 0, "factors": 0}
    data[:280, 1] = data[20:60, 5] = data[390:, 7] = np.nan
    write(data[:270], tmp_path / "x")
    spec = job(tmp_path, options | {"despike": False, "transform": None, "season": None})
    used = [cgp.run(spec)["nodes_used"]]
    for start in (270, 335):
        data[start : start + 65].to_zarr(tmp_path / "x", append_dim="time")
        used.append(cgp.run(spec)["nodes_used"])
    assert used == [11, 12, 12]
    assert_same_model(cgp.load(tmp_path / "out"), cgp.fit(data, **spec["model"]), atol=1e-5)


@pytest.mark.slow
@pytest.mark.realdata
def test_every_temperature_station_with_90_days_is_used():
    table = datasets.all_stations()
    model = cgp.fit(table)
    assert (model["status"].values == "used")[table.count() >= 90].all()
    assert model.attrs["steps_skipped"] == 0
