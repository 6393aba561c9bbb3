"""Every new function, and the new arguments of the others."""

import numpy as np
import pytest

import dask_cgp as cgp

from ..c1a6567.helpers import assert_same_values
from ..cases import EDGE_COLUMNS, NODES
from ..helpers import assert_starts_with, pairs
from .cases import (
    BACKTEST_FIGURES,
    CHANGE_COLUMNS,
    CHOICE_COLUMNS,
    DETAILS,
    NONLINEAR_COLUMNS,
    UNSEEN,
)


def test_choices(sample):
    table = cgp.choices(sample("mixed")[1])
    assert_starts_with(table, CHOICE_COLUMNS)
    rows = table.set_index("choice")
    expected = {
        "spikes": (("cedar", "hazel", "oak"), "despike"),
        "counters": (("ash", "birch"), "transform"),
        "jumps": (("cedar", "elm"), "transform"),
    }
    assert {name: tuple(rows.loc[name, ["value", "option"]]) for name in expected} == expected
    assert "oak" in rows["value"]["differences"]
    assert all(isinstance(tried, dict) for tried in table["tried"])
    assert rows["tried"]["lambda1"]
    assert cgp.choices(sample("runs")[1]).set_index("choice")["value"]["run levels"]


def test_what_an_option_settled_is_no_choice(series):
    listed = set(cgp.choices(cgp.fit(series, lags=2, lambda1=0.15, factors=0))["choice"])
    assert listed & {"lags", "lambda1", "factors", "seasons"} == {"seasons"}
    with pytest.raises(cgp.InputError):
        cgp.choices(cgp.simulate("kr", nodes=5, steps=50)[1])


def test_firm_edges_and_doubts(sample):
    model = sample("doubts")[1]
    table = cgp.edges(model, 0.05, details=True)
    assert_starts_with(table, EDGE_COLUMNS + DETAILS)
    rows = table.set_index(["source", "target"])
    assert rows["stand_ins"]["ash", "cedar"] == ("birch",)
    assert pairs(cgp.edges(model, firm=True)) == pairs(table[table["doubt"] == ""])
    assert rows["doubt"]["hazel", "pine"] == ""
    assert rows["doubt"]["hazel", "oak"] != ""
    assert_same_values((table["lower"] + table["upper"]) / 2, table["estimate"])


def test_a_model_with_no_doubts_refuses_firm(model):
    with pytest.raises(cgp.InputError):
        cgp.edges(model, firm=True)


def test_edges_by_strength(sample):
    model = sample("transforms")[1]
    usual, by_strength = (cgp.edges(model, details=True, sort=s) for s in ("weight", "strength"))
    assert usual["weight"].abs().is_monotonic_decreasing
    assert not usual["strength"].abs().is_monotonic_decreasing
    assert by_strength["strength"].abs().is_monotonic_decreasing
    assert pairs(by_strength) == pairs(usual)


def test_changes_with_their_causes(sample):
    _, before, (data, _) = sample("calendar")
    after = cgp.fit(data * np.where(np.array(NODES) == "cedar", -1, 1), like=before)
    assert_starts_with(cgp.changes(before, after), CHANGE_COLUMNS)
    table = cgp.changes(before, after, fdr=0.05, details=True)
    assert_starts_with(table, [*CHANGE_COLUMNS, "cause"])
    flipped = table[table["change"] == "changed sign"]
    assert pairs(flipped) == {("birch", "cedar"), ("cedar", "elm")}
    assert set(flipped["cause"]) == {"beyond chance"}


def test_backtest(sample):
    _, model, (data, _) = sample("calendar")
    checked = cgp.backtest(model, data, steps=3, level=0.9)
    assert {checked[name].dims for name in BACKTEST_FIGURES} == {("step", "node")}
    assert checked["step"].values.tolist() == [1, 2, 3]
    assert (checked.attrs["level"], checked.attrs["seen"]) == (0.9, False)
    assert 0 < checked.attrs["origins"] <= UNSEEN
    one_step = ((cgp.predict(model, data) - data)[-UNSEEN:] ** 2).mean().item()
    assert checked["error"][0].mean().item() == pytest.approx(one_step, rel=0.15)
    assert checked["error"].mean() < checked["own_past_error"].mean()
    assert checked["coverage"].mean().item() == pytest.approx(0.9, abs=0.07)
    narrow = cgp.backtest(model, data, steps=3, level=0.5)
    assert narrow["coverage"].mean().item() == pytest.approx(0.5, abs=0.12)

    with pytest.warns(cgp.FitWarning):
        assert cgp.backtest(model, data[:-UNSEEN], steps=1).attrs["seen"]


def test_nonlinear_links(bent):
    model, data = bent
    table = cgp.nonlinear_links(model, data)
    assert_starts_with(table, NONLINEAR_COLUMNS)
    assert table.loc[0, ["source", "target", "kind"]].tolist() == ["ash", "fir", "size"]
    assert (table["q_value"] <= 0.05).all()
    assert table.attrs["trusted"]
    assert table.attrs["placebo_spread"] > 0

    every = cgp.nonlinear_links(model, data, fdr=1.0, details=True)
    assert_starts_with(every, [*NONLINEAR_COLUMNS, "lag", "partner"])
    assert len(every) > len(table)
    assert every.loc[0, "lag"] == 2


def test_scores_of_several_kinds(bent):
    model, data = bent
    lagged = abs(cgp.edge_scores(model, data, kinds=["lagged"]).compute())
    every = abs(cgp.edge_scores(model, data, kinds=["lagged", "nonlinear", "same_step"]).compute())
    assert every.dims == ("target", "source")
    assert lagged.loc["fir", "ash"] < 4 < every.loc["fir", "ash"]
    pair = ["birch", "oak"]  # They share shocks. Which way that points is left free.
    both_ways = [np.fliplr(scores.loc[pair, pair]).diagonal().max() for scores in (lagged, every)]
    assert both_ways[0] < 4 < both_ways[1]


def test_a_response_from_data_has_what_comes_in_the_same_step(sample):
    _, model, (data, _) = sample("calendar")
    bands = cgp.impulse_response(model, "birch", steps=2, level=0.999, data=data)
    assert {bands[name].dims for name in ("response", "lower", "upper")} == {("step", "node")}
    # The planted weights, times the ratios of the nodes' scales.
    for step, node, planted in ((0, "oak", 0.5 * 1.4 / 0.9), (1, "cedar", -0.45 * 1.0 / 0.9)):
        found = bands.sel(step=step, node=node)
        assert found["lower"] < planted < found["upper"]
        assert found["lower"] * found["upper"] > 0
