"""A model of some steps is asked about those steps, unless it is told otherwise."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
WINTER = "month=12,1,2"
QUESTIONS = {
    "edge_scores": cgp.edge_scores,
    "impulse_response": lambda model, data, **own: cgp.impulse_response(
        model, "a", steps=2, data=data, **own
    ),
    "diagnose": lambda *given, **own: cgp.diagnose(*given, **own)["error"],
    "same_step_links": lambda *given, **own: cgp.same_step_links(*given, **own).iloc[:, 2],
    "nonlinear_links": lambda *given, **own: cgp.nonlinear_links(*given, fdr=1.0, **own)["z"],
    "connectedness": lambda *given, **own: cgp.connectedness(*given, **own)["share"],
    "backtest": lambda *given, **own: cgp.backtest(*given, steps=2, **own)["error"],
    "score": lambda model, data, **own: cgp.score(model, data=data, **own)["mean_squared_error"],
}


@pytest.fixture(scope="module")
def table():
    """a drives b in winter, and holds it back otherwise. c shares its shocks; c squared acts."""
    days = pd.date_range("2020", periods=2900, name="time")
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((2900, 4)), days, [*"abcd"])
    table["b"] += np.where(days.month.isin([12, 1, 2]), 0.6, -0.2) * table["a"].shift(fill_value=0)
    return table.assign(
        c=table["c"] + 0.3 * table["a"], d=table["d"] + 0.4 * table["c"].shift(fill_value=0) ** 2
    )


@pytest.fixture(scope="module")
def winter(table):
    return cgp.fit(table[:2000], where=WINTER, lags=1, factors=0, despike=False)


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_rule_carries_over_unless_it_is_overruled(winter, table, question):
    asked = [{}, {"where": WINTER}, {"where": None}, {"where": "month=1..12"}]
    unsaid, same, dropped, every = (
        np.nan_to_num(np.ravel(QUESTIONS[question](winter, table, **own))) for own in asked
    )
    np.testing.assert_array_equal(unsaid, same)
    np.testing.assert_allclose(dropped, every, atol=1e-3)
    assert unsaid.shape != dropped.shape or not np.allclose(unsaid, dropped, atol=1e-3)


def test_the_answers_are_winters(winter, table):
    response = cgp.impulse_response(winter, "a", steps=1, data=table).sel(step=1, node="b")
    assert response == pytest.approx(0.6, abs=0.1)
    checked = cgp.backtest(winter, table, steps=1).sel(step=1, node="b")
    assert checked["error"] < checked["own_past_error"]


def test_commands_keep_the_rule_and_none_drops_it(winter, table, cli, tmp_path):
    cgp.save(winter, result := tmp_path / "model.zarr")
    table.to_csv(path := tmp_path / "x.csv")
    unsaid, same, dropped = (
        cli("response", result, "a", "--data", path, *flags).stdout
        for flags in ([], ["--where", WINTER], ["--where", "none"])
    )
    assert unsaid == same != dropped


def test_predictions_cover_every_step(winter, table):
    assert cgp.predict(winter, table)[1:].notna().all(axis=None)
    xr.testing.assert_equal(cgp.forecast(winter, table), cgp.forecast(winter, table, where=None))


def test_where_the_rule_cannot_serve_a_warning_says_so(winter, table):
    undated, summer = table.reset_index(drop=True), table["2021-05":"2021-09"]
    for data, lack in ((undated, "no dates"), (summer, "no such steps")):
        with pytest.warns(cgp.FitWarning, match=lack):
            checks = cgp.diagnose(winter, data)
        xr.testing.assert_equal(checks, cgp.diagnose(winter, data, where=None))
    with pytest.raises(cgp.InputError, match=r"have 3 among those that where picks.*where=None"):
        cgp.diagnose(winter, table["2021-05":"2021-12-03"])
    by_array = cgp.fit(table, where=table.index.month < 4, method="lasso_var", lags=1, lambda1=0.1)
    with pytest.warns(cgp.FitWarning, match="does not record which steps"):
        cgp.diagnose(by_array, table)
