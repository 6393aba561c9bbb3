"""The new options that say how to read, wherever they can be given; and all of them in what is new.

Each input, read with its options, must act as the plain series and keywords that it stands for.
"""

import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp

from ..cases import LASSO, NODES, STEPS
from ..helpers import assert_same_fit
from .cases import EVERY_READING, FLAGGED_READINGS, NEW_READINGS
from .helpers import assert_same_table, assert_same_values, flags, table_of

each_new_source = pytest.mark.parametrize("source", NEW_READINGS)


@each_new_source
def test_fitting(source, meant, cli, tmp_path):
    data, beside = meant[source]
    expected = cgp.fit(data, **beside, **LASSO)
    cli("fit", source, tmp_path / "r", *flags(LASSO | NEW_READINGS[source], tmp_path))
    job = {
        "input": {"url": source, **NEW_READINGS[source]},
        "model": LASSO,
        "output": {"url": str(tmp_path / "graphs")},
    }
    for found in (
        cgp.fit(source, **LASSO, **NEW_READINGS[source]),
        *cgp.penalty_path(source, [0.05], lags=2, method="lasso_var", **NEW_READINGS[source]),
        cgp.load(tmp_path / "r"),
        cgp.load(cgp.run(job)["result"]),
    ):
        assert_same_fit(found, expected)
        assert found.attrs["steps"] == len(data) - 2 - 30 * ("where" in beside)  # less April
        assert ("exog_weight" in found) == ("exog" in beside)

    plan = cgp.plan(source, lags=2, **NEW_READINGS[source])
    assert (plan.nodes, plan.steps) == (len(NODES), len(data))
    assert str(len(data)) in cli("plan", source, *flags(NEW_READINGS[source], tmp_path)).out


@each_new_source
def test_using_a_model(source, meant, suited, cli, tmp_path):
    model, (data, beside) = cgp.load(suited), meant[source]
    assert_same_values(
        cgp.predict(model, source, **NEW_READINGS[source]), cgp.predict(model, data, **beside)
    )
    assert_same_values(
        cgp.diagnose(model, source, **NEW_READINGS[source])["error"],
        cgp.diagnose(model, data, **beside)["error"],
    )
    assert_same_values(
        cgp.edge_scores(model, source, **NEW_READINGS[source]),
        cgp.edge_scores(model, data, **beside),
    )
    mean = cgp.forecast(model, data, **beside)["mean"].values
    assert_same_values(cgp.forecast(model, source, **NEW_READINGS[source])["mean"], mean)
    printed = cli("forecast", suited, source, *flags(NEW_READINGS[source], tmp_path))
    assert_same_values(table_of(printed)["mean"], mean.ravel())


@each_new_source
def test_converting(source, meant, cli, tmp_path):
    data = meant[source].data
    assert_same_values(cgp.convert(source, tmp_path / "called", **NEW_READINGS[source]), data)
    cli("convert", source, tmp_path / "copy", *flags(NEW_READINGS[source], tmp_path))
    assert_same_values(xr.open_dataarray(tmp_path / "copy", engine="zarr"), data)


@pytest.mark.usefixtures("meant")
@each_new_source
def test_each_bucket_needs_its_option(source):
    with pytest.raises(cgp.InputError):
        cgp.plan(source)


@pytest.mark.parametrize("source", EVERY_READING)
def test_the_new_functions(source, meant, suited):
    model, (data, beside) = cgp.load(suited), meant[source]
    assert_same_values(
        cgp.connectedness(model, source, **EVERY_READING[source])["share"],
        cgp.connectedness(model, data, **beside)["share"],
    )
    links = cgp.same_step_links(model, source, fdr=1.0, **EVERY_READING[source])
    assert len(links)
    assert_same_table(links, cgp.same_step_links(model, data, fdr=1.0, **beside))

    (found,) = cgp.fit_windows(source, size=200, **LASSO, **EVERY_READING[source])
    assert_same_fit(found, *cgp.fit_windows(data, size=200, **LASSO, **beside))
    assert "birch" in cgp.report(model, data=source, **EVERY_READING[source]).html


@pytest.mark.parametrize("source", FLAGGED_READINGS)
def test_the_new_commands(source, meant, suited, cli, tmp_path):
    model, (data, beside), page = cgp.load(suited), meant[source], tmp_path / "page.html"
    sums = table_of(
        cli("connectedness", suited, source, *flags(FLAGGED_READINGS[source], tmp_path))
    )
    assert_same_values(sums["net"], cgp.connectedness(model, data, **beside)["net"])

    links = cli("links", suited, source, "--fdr", 1, *flags(FLAGGED_READINGS[source], tmp_path))
    expected = cgp.same_step_links(model, data, fdr=1.0, **beside)
    assert_same_values(table_of(links)["partial_correlation"], expected["partial_correlation"])

    place = [source, tmp_path / "windows", "--size", 200]
    listed = cli("windows", *place, *flags(LASSO | FLAGGED_READINGS[source], tmp_path))
    (store,) = table_of(listed)["result"]
    assert_same_fit(cgp.load(store), *cgp.fit_windows(data, size=200, **LASSO, **beside))

    place = [suited, "--data", source, "--output", page]
    cli("report", *place, *flags(FLAGGED_READINGS[source], tmp_path))
    assert "birch" in page.read_text(encoding="utf-8")


def test_select_takes_labels_and_ranges(series, tmp_path):
    wanted = {"node": ["ash", "elm", "oak", "pine"], "lat": slice(38.5, 41), "time": "2021-02"}
    expected = series.sel(node=["ash", "pine"], time="2021-02")
    assert_same_values(cgp.convert(series, tmp_path / "s", select=wanted), expected)


def test_time_in_says_which_way_the_steps_run(tmp_path):
    values = np.random.default_rng(0).standard_normal((12, 12)).round(3)
    np.savetxt(tmp_path / "t.csv", values, delimiter=",")
    for way, expected in (("rows", values), ("columns", values.T)):
        assert_same_values(cgp.convert(tmp_path / "t.csv", tmp_path / way, time_in=way), expected)


def test_where_picks_the_steps_to_predict(series):
    model = cgp.fit(series, where=np.arange(STEPS) % 4 == 3, **LASSO)
    assert model.attrs["steps"] == STEPS // 4
