"""`like=` repeats all that another fit chose."""

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.analysis.new_data import Recent
from jobs.benchmarks.troubles import troubled
from tests.reference import assert_same_model, pairs
from tests.troubles import decision, discoveries, paired, with_wild_readings

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning", "ignore:Replaced")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lags": 2},
        {"lags": 1, "own_lags": 0, "max_delay": 0, "factors": 0},
        {"lags": 2, "forbidden": [("a", None)], "detrend": 1},
        {"lags": 2, "density": 0.1},
        {"method": "simplified"},
        {"method": "lasso_var", "lags": 2},
        {"lags": 2, "graph": [("a", "b"), ("c", "d")]},
    ],
)
def test_like_repeats_an_automatic_fit(data, tmp_path, options):
    cgp.save(model := cgp.fit(data, **options), tmp_path / "r")
    again = cgp.fit(data, like=cgp.load(tmp_path / "r"))
    assert_same_model(again, model, atol=1e-8 if "method" not in options else 1e-4)
    assert again.attrs["lambda1"] == model.attrs["lambda1"]


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_like_keeps_every_choice_on_other_data(cli, tmp_path):
    values = troubled(["cycle", "delays", "walks"], nodes=20, steps=3000).values
    model = cgp.fit(values[:2000])
    assert_same_model(cgp.fit(values[:2000], like=model), model, atol=1e-8)
    other = cgp.fit(values[2000:], like=model)
    for name in ("form", "seasons", "concavity"):
        assert other.attrs[name] == model.attrs[name]
    assert other.attrs["lambda1"] == pytest.approx(2**0.5 * model.attrs["lambda1"], rel=0.03)
    np.testing.assert_array_equal(other["differenced"], model["differenced"])
    assert "tried_lambda1" not in other
    assert cgp.fit(values[2000:], like=model, lambda1=0.3).attrs["lambda1"] == 0.3
    with pytest.raises(cgp.InputError, match="like settles lags"):
        cgp.fit(values, like=model, lags=2)
    cgp.save(model, tmp_path / "r"), np.save(tmp_path / "x.npy", values[2000:])
    cli("fit", tmp_path / "x.npy", tmp_path / "s", "--like", tmp_path / "r")
    assert_same_model(cgp.load(tmp_path / "s"), other)


@pytest.fixture(scope="module")
def periods():
    """A model of a period with bad readings, and a later period with none."""
    rng = np.random.default_rng(7)
    values, true = paired(rng, 12, 3000)
    with pytest.warns(cgp.FitWarning):
        return cgp.fit(with_wild_readings(rng, values[:1500])), values[1500:], true


@pytest.mark.parametrize("unit", [5, 1000, 0.001])
def test_spike_limits_follow_the_new_data(periods, unit, rng):
    first, later, true = periods
    second = cgp.fit(unit * later, like=first)
    assert second["despiked"].sum() == 0
    assert cgp.compare(first, second).empty
    spoiled = cgp.fit(unit * with_wild_readings(rng, later), like=first)
    assert spoiled["despiked"].sum() > 20
    assert discoveries(spoiled) >= true


def test_windows_checks_and_predictions_leave_a_wilder_period_as_it_is(periods):
    first, later, _ = periods
    windows = cgp.fit_windows(5 * later, size=750, like=first)
    assert [int(window["despiked"].sum()) for window in windows] == [0, 0]
    unlimited = first.drop_vars(["spike_limit", "despiked"])
    for name in ("error", "kurtosis"):
        found, expected = (cgp.diagnose(model, 5 * later)[name] for model in (first, unlimited))
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(cgp.predict(first, 5 * later), cgp.predict(unlimited, 5 * later))


@pytest.mark.parametrize("options", [{}, {"method": "lasso_var", "lags": 1, "standardize": False}])
def test_the_penalty_follows_the_length_and_the_units(rng, options):
    values = paired(rng, 20, 6400)[0]
    model = cgp.fit(values, **options)
    short = cgp.fit(values[:400], like=model)
    assert short.attrs["lambda1"] == pytest.approx(4 * model.attrs["lambda1"], rel=0.05)
    assert len(cgp.edges(short)) < 2 * len(cgp.edges(cgp.fit(values[:400], **options)))
    assert pairs(cgp.edges(cgp.fit(100 * values[:400], like=model))) == pairs(cgp.edges(short))


def test_a_spike_among_a_few_new_steps_is_still_one(periods):
    first, later, _ = periods
    spoiled, mended = later[:8].copy(), later[:8].copy()
    spoiled[6, 0], mended[6, 0] = 50.0, (later[5, 0] + later[7, 0]) / 2
    recent = (Recent.of(first, values, {}, 8) for values in (spoiled, mended))
    np.testing.assert_allclose(*(own.process.levels for own in recent))


@pytest.fixture
def table(rng):
    return pd.DataFrame(paired(rng, 6, 800)[0], pd.date_range("2015", periods=800), list("abcdef"))


def test_a_rule_for_the_steps_carries_over_and_a_list_of_them_is_asked_for(table, cli, tmp_path):
    cgp.save(winter := cgp.fit(table, where="month=12,1,2"), tmp_path / "r")
    assert cgp.fit(table, like=cgp.load(tmp_path / "r")).attrs["steps"] == winter.attrs["steps"]
    assert cgp.fit(table, like=winter, where=None).attrs["steps"] > 790
    table.to_csv(tmp_path / "x.csv")
    cli("fit", tmp_path / "x.csv", tmp_path / "s", "--like", tmp_path / "r", "--where", "none")
    assert cgp.load(tmp_path / "s").attrs["steps"] > 790
    with pytest.warns(cgp.FitWarning, match="does not record which steps"):
        cgp.fit(table, like=cgp.fit(table, where=table.index.month < 7))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "default"),
    [
        ("loss", "huber", "squared"),
        ("detrend", 1, "constant"),
        ("standardize", False, True),
        ("lambda1", 0.3, "auto"),
        ("max_gap", 2, 5),
    ],
)
def test_an_option_that_is_given_wins_though_it_is_the_default(table, name, value, default):
    model = cgp.fit(table, lags=1, **{name: value})
    assert cgp.fit(table, like=model).attrs["options"][name] == value
    assert cgp.fit(table, like=model, **{name: default}).attrs["options"][name] == default
    (window,) = cgp.fit_windows(table, size=800, like=model, **{name: default})
    assert window.attrs["options"][name] == default


def test_so_does_a_flag(table, cli, tmp_path):
    cgp.save(cgp.fit(table, lags=1, detrend=1), tmp_path / "r"), table.to_csv(tmp_path / "x.csv")
    given = "fit", tmp_path / "x.csv", tmp_path / "s", "--like", tmp_path / "r", "--overwrite"
    for flags, expected in ([], 1), (["--detrend", "constant"], "constant"):
        cli(*given, *flags)
        assert cgp.load(tmp_path / "s").attrs["options"]["detrend"] == expected


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"own_lags": 1}, {"method": "lasso_var"}])
def test_a_penalty_is_chosen_for_the_form_of_a_model_that_was_given_one(table, options):
    given, fresh = (cgp.fit(table, lags=1, lambda1=own, **options) for own in (0.3, "auto"))
    again = cgp.fit(table, like=given, lambda1="auto")
    assert_same_model(again, fresh, atol=1e-4)
    assert len(decision(again, "lambda1")["tried"]) >= 2


def test_a_default_for_what_like_settles_is_said_to_have_no_effect(table):
    with pytest.warns(cgp.FitWarning, match="lags='auto' has no effect, as like settles it: 2"):
        assert cgp.fit(table, like=cgp.fit(table, lags=2), lags="auto").attrs["lags"] == 2


def test_given_edges_carry_over_to_the_nodes_that_are_left(table):
    model = cgp.fit(table, forbidden=[("a", "b"), ("c", "d")], unpenalized=[("a", "c"), ("f", "b")])
    fewer = table[["f", "e", "d", "c", "b"]]
    found = pairs(cgp.edges(cgp.fit(fewer, like=model)))
    assert found >= {("e", "f"), ("f", "b")}
    assert ("c", "d") not in found
    assert ("c", "d") in pairs(cgp.edges(cgp.fit(fewer, like=model, forbidden=None)))
    known = cgp.fit(table, lags=2, graph=[("a", "b"), ("e", "f")])
    assert pairs(cgp.edges(cgp.fit(fewer, like=known))) == {("e", "f")}


def test_an_unlabelled_subset_never_gets_other_nodes_settings(rng):
    values = paired(rng, 6, 800)[0]
    with pytest.warns(cgp.FitWarning, match="no labels"):
        assert discoveries(cgp.fit(values[:, 2:], like=cgp.fit(values))) >= {(0, 1), (2, 3)}
    values[:, 0] = values[:, 0].cumsum()
    model = cgp.fit(values)
    assert model["differenced"].values.tolist() == [True] + [False] * 5
    with pytest.raises(cgp.InputError, match=r"no labels.*columns of a DataFrame"):
        cgp.fit(values[:, 2:], like=model)
    labelled = cgp.fit(pd.DataFrame(values).iloc[:, [3, 2, 0]], like=model)
    assert labelled["differenced"].values.tolist() == [False, False, True]
