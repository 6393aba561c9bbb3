"""Every new function, and the new arguments of the others."""

import numpy as np
import pytest

import dask_cgp as cgp

from ..cases import EDGE_COLUMNS, LASSO, NODES, PLANTED
from ..helpers import assert_recorded, assert_same_fit, assert_starts_with, dense_filters, pairs
from .cases import (
    AHEAD,
    COMPARISON_COLUMNS,
    DELAY,
    DELAYED,
    DETAILS,
    EFFECT_COLUMNS,
    FDR,
    LINK_COLUMNS,
)
from .helpers import assert_same_values, undirected


def test_a_choice_is_reported_as_a_choice_warning(series):
    assert issubclass(cgp.ChoiceWarning, cgp.FitWarning)
    with pytest.warns(cgp.ChoiceWarning):
        cgp.fit(series + 3 * np.sin(2 * np.pi * np.arange(len(series)) / 7)[:, None], lags=2)


def test_a_plan_is_a_plan(series):
    plan = cgp.plan(series, lags=2)
    assert isinstance(plan, cgp.Plan)
    assert plan.input
    assert plan.input in str(plan)


def test_summary(model, cli, result):
    summary, printed = cgp.summary(model), cli("info", result).out
    assert summary.lines
    for heading, text in summary.lines:
        assert heading in str(summary)
        assert text in str(summary)
        assert text in printed
    assert "<table" in summary._repr_html_()


def test_a_report_needs_no_file(model):
    page = cgp.report(model)
    assert "birch" in page.html
    assert "birch" in page._repr_html_()


def test_edges_in_detail(sample, model):
    assert list(cgp.edges(model)) == EDGE_COLUMNS
    delays = sample("delays")[1]
    assert list(cgp.edges(delays)) == [*EDGE_COLUMNS, "lag"]
    table = cgp.edges(delays, 0.05, details=True)
    assert_starts_with(table, EDGE_COLUMNS + DETAILS)
    assert table.set_index(["source", "target"])["lag"][DELAYED] == DELAY


def test_a_fresh_fit_lists_its_edges_as_the_release_did(series):
    table = cgp.edges(cgp.fit(series, lags=2, lambda1=0.15, max_delay=0))
    assert list(table) == EDGE_COLUMNS
    assert table["weight"].abs().is_monotonic_decreasing


def test_like_keeps_the_options_and_refuses_others(series):
    first = cgp.fit(series[:120], **LASSO)
    assert_same_fit(cgp.fit(series[120:], like=first), cgp.fit(series[120:], **LASSO))
    with pytest.raises(cgp.InputError):
        cgp.fit(series, like=first, lags=3)


def test_outside_drivers(sample):
    data, drivers = (given := sample("drivers")[2]).data, given.beside["exog"]
    model = cgp.fit(data, exog=drivers, lags=1)
    effects = cgp.driver_effects(model)
    assert_starts_with(effects, EFFECT_COLUMNS)
    surest = effects.nsmallest(2, "q_value").set_index(["driver", "target", "lag"])["weight"]
    # The planted effects, times the scale of each target.
    expected = {("rain", "elm", 0): 0.8 * 1.1, ("wind", "pine", 1): -0.6 * 1.5}
    assert surest.to_dict() == pytest.approx(expected, abs=0.15)

    error = cgp.score(model, data=data, exog=drivers)["mean_squared_error"]
    assert error == pytest.approx(float(model["noise_variance"].mean()), rel=0.02)
    with pytest.raises(cgp.InputError):
        cgp.predict(model, data)
    with pytest.raises(cgp.InputError):
        cgp.driver_effects(sample("delays")[1])


def test_a_forecast_from_the_end_of_the_fit_needs_only_the_drivers_ahead(sample):
    _, model, (data, beside) = sample("drivers")
    assert_same_values(
        cgp.forecast(model, data, steps=AHEAD, exog=beside["exog"][-AHEAD:])["mean"],
        cgp.forecast(model, data, steps=AHEAD, **beside)["mean"],
    )


def test_same_step_links(sample):
    _, model, (data, _) = sample("delays")
    links = cgp.same_step_links(model, data, fdr=0.01)
    assert_starts_with(links, LINK_COLUMNS)
    assert undirected(links).to_dict() == {"birch oak": pytest.approx(0.5 / 1.25**0.5, abs=0.1)}
    everything = cgp.same_step_links(model, data, fdr=1.0)
    assert len(everything) > 1
    assert everything["partial_correlation"].abs().is_monotonic_decreasing


def test_connectedness(sample):
    _, model, (data, _) = sample("delays")
    found = cgp.connectedness(model, data)
    share = found["share"].values
    assert found["share"].dims == ("target", "source")
    np.testing.assert_allclose(share.sum(axis=1), 100)
    np.testing.assert_allclose(found["from_"], 100 - share.diagonal())
    np.testing.assert_allclose(found["to"], share.sum(axis=0) - share.diagonal())
    np.testing.assert_allclose(found["net"], found["to"] - found["from_"])
    assert found["total"].item() == pytest.approx(found["from_"].mean().item())
    assert 0 < found.attrs["chance"] < found["total"]
    assert cgp.connectedness(model, data, steps=1)["total"] < found["total"] / 2


def test_a_response_with_intervals(sample):
    model = sample("delays")[1]
    wide, narrow = (cgp.impulse_response(model, "ash", level=level) for level in (0.95, 0.5))
    assert_starts_with(wide.data_vars, ["response", "lower", "upper"])
    assert {wide[name].dims for name in ("response", "lower", "upper")} == {("step", "node")}
    assert_same_values(wide["response"], cgp.impulse_response(model, "ash"))
    outer, inner = (bands.sel(step=1, node="birch") for bands in (wide, narrow))
    assert outer["lower"] < inner["lower"] < inner["upper"] < outer["upper"]


def test_directed_coherence(sample):
    model = sample("delays")[1]
    usual, sure = cgp.directed_coherence(model), cgp.edges(model, FDR)
    assert (usual.name, usual.dims) == ("directed_coherence", ("edge", "frequency"))
    np.testing.assert_allclose(usual["frequency"], np.linspace(0, 0.5, 65))
    assert "day" in usual["frequency"].attrs["units"]

    found = cgp.directed_coherence(model, fdr=FDR, frequencies=[0.25])
    assert 0 < len(found) < len(usual)
    for end in ("source", "target"):
        assert found[end].values.tolist() == sure[end].tolist()
    filters = dense_filters(model)
    waves = np.exp(-0.5j * np.pi * np.arange(1, len(filters) + 1))
    sizes = np.abs(np.eye(len(NODES)) - np.tensordot(waves, filters, 1))
    sizes /= np.sqrt(model["noise_variance"].values)[:, None]
    target, source = ([NODES.index(node) for node in sure[end]] for end in ("target", "source"))
    assert_same_values(found[:, 0], (sizes / np.linalg.norm(sizes, axis=0))[target, source])


def test_compare(sample):
    _, model, (data, _) = sample("delays")
    flipped = cgp.fit(data * np.where(np.array(NODES) == "cedar", -1, 1), like=model)
    table = cgp.compare(model, flipped, fdr=0.01)
    assert_starts_with(table, COMPARISON_COLUMNS)
    assert len(table)  # Two edges have changed their sign. Which rows say so is left free.
    np.testing.assert_allclose(table["difference"], table["weight_b"] - table["weight_a"])
    assert (table["q_value"] <= 0.01).all()


def test_fit_windows(series, capsys):
    models = cgp.fit_windows(series, size=120, step=50, progress=False, **LASSO)
    assert capsys.readouterr() == ("", "")
    assert [model.attrs["window"]["first"] for model in models] == [0, 50, 100]
    for model in models:
        window = model.attrs["window"]
        steps = series[window["first"] :][:120]
        assert_same_fit(model, cgp.fit(steps, **LASSO))
        ends = [np.datetime64(window[end]) for end in ("start", "end")]
        assert ends == list(steps["time"].values[[0, -1]])

    followers = cgp.fit_windows(series, size=100, like=models[0])
    assert [model.attrs["window"]["first"] for model in followers] == [0, 100]
    assert_recorded(followers[1], LASSO)
    assert pairs(cgp.edges(followers[1])) >= set(PLANTED)
