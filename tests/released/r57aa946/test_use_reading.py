"""`revision`, wherever it can be given; every reading option in what is new; and the new inputs.

Each input, read with its options, must act as the plain series and keywords that it stands for.
"""

import json
import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dask_cgp as cgp
from dask_cgp import plot

from ..c1a6567.helpers import assert_same_table, assert_same_values, table_of
from ..cases import LASSO, NODES, STEPS
from ..helpers import assert_same_fit
from ..test_use_pictures import axes
from .cases import ALL_FLAGGED, ALL_READINGS, REVISIONS
from .helpers import flags

each_revision = pytest.mark.parametrize("source", REVISIONS)


@each_revision
def test_fitting_a_revision(source, meant, repository, cli, tmp_path):
    data, snapshot = repository
    expected = cgp.fit(data, **LASSO)
    cli("fit", source, tmp_path / "r.nc", *flags(LASSO | REVISIONS[source], tmp_path))
    job = {
        "input": {"url": source, **REVISIONS[source]},
        "model": LASSO,
        "output": {"url": str(tmp_path / "graphs")},
    }
    summary = cgp.run(job)
    assert summary["snapshot"] == snapshot
    for found in (
        cgp.fit(source, **LASSO, **REVISIONS[source]),
        cgp.fit(source, **LASSO, revision=snapshot),
        cgp.load(tmp_path / "r.nc"),
        cgp.load(summary["result"]),
    ):
        assert_same_fit(found, expected)
        assert found.attrs["snapshot"] == snapshot
    assert cgp.fit(source, **LASSO).attrs["snapshot"] != snapshot

    place = [source, tmp_path / "windows", "--size", STEPS]
    listed = cli("windows", *place, *flags(LASSO | REVISIONS[source], tmp_path))
    (store,) = table_of(listed)["result"]
    (window,) = cgp.fit_windows(source, size=STEPS, **LASSO, **REVISIONS[source])
    (on_a_path,) = cgp.penalty_path(source, [0.05], lags=2, method="lasso_var", **REVISIONS[source])
    for found in (cgp.load(store), window, on_a_path):
        assert_same_fit(found, expected)

    assert cgp.plan(source, lags=2, **REVISIONS[source]).steps == STEPS
    assert str(STEPS) in cli("plan", source, *flags(REVISIONS[source], tmp_path)).out


@each_revision
def test_using_a_model_on_a_revision(source, meant, model, result, cli, tmp_path):
    data = meant[source].data
    assert_same_values(cgp.predict(model, source, **REVISIONS[source]), cgp.predict(model, data))
    assert_same_values(
        cgp.diagnose(model, source, **REVISIONS[source])["error"],
        cgp.diagnose(model, data)["error"],
    )
    assert_same_values(
        cgp.edge_scores(model, source, **REVISIONS[source]), cgp.edge_scores(model, data)
    )

    mean = cgp.forecast(model, data)["mean"].values
    assert_same_values(cgp.forecast(model, source, **REVISIONS[source])["mean"], mean)
    printed = cli("forecast", result, source, *flags(REVISIONS[source], tmp_path))
    assert_same_values(table_of(printed)["mean"], mean.ravel())

    net = cgp.connectedness(model, data)["net"]
    assert_same_values(cgp.connectedness(model, source, **REVISIONS[source])["net"], net)
    printed = cli("connectedness", result, source, *flags(REVISIONS[source], tmp_path))
    assert_same_values(table_of(printed)["net"], net)

    links = cgp.same_step_links(model, data, fdr=1.0)
    assert_same_table(cgp.same_step_links(model, source, fdr=1.0, **REVISIONS[source]), links)
    printed = cli("links", result, source, "--fdr", 1, *flags(REVISIONS[source], tmp_path))
    assert_same_values(table_of(printed)["partial_correlation"], links["partial_correlation"])


@each_revision
def test_a_report_on_a_revision(source, meant, model, result, cli, tmp_path):
    assert "birch" in cgp.report(model, data=source, **REVISIONS[source]).html
    # One page is enough to draw. That the flag is heeded shows when it names no revision.
    place = [result, "--data", source, "--output", tmp_path / "page.html"]
    assert "v9" in cli("report", *place, "--revision", "v9", code=2).err


@each_revision
def test_converting_a_revision(source, meant, cli, tmp_path):
    data = meant[source].data
    assert_same_values(cgp.convert(source, tmp_path / "called", **REVISIONS[source]), data)
    cli("convert", source, tmp_path / "copy", *flags(REVISIONS[source], tmp_path))
    assert_same_values(xr.open_dataarray(tmp_path / "copy", engine="zarr"), data)


@pytest.mark.parametrize("source", ALL_READINGS)
def test_the_new_functions_and_commands(source, meant, suited, cli, tmp_path):
    model, (data, beside) = cgp.load(suited), meant[source]
    errors = cgp.backtest(model, data, steps=1, **beside)["error"]
    responses = cgp.impulse_response(model, "ash", steps=1, data=data, **beside)
    z = cgp.nonlinear_links(model, data, fdr=1.0, **beside)["z"]
    shape = plot.link_shape(model, data, "ash", "birch", ax=axes(), **beside)
    assert len(z)

    checked = cgp.backtest(model, source, steps=1, **ALL_READINGS[source])
    assert_same_values(checked["error"], errors)
    found = cgp.impulse_response(model, "ash", steps=1, data=source, **ALL_READINGS[source])
    assert_same_values(found, responses)
    assert_same_values(cgp.nonlinear_links(model, source, fdr=1.0, **ALL_READINGS[source])["z"], z)
    drawn = plot.link_shape(model, source, "ash", "birch", ax=axes(), **ALL_READINGS[source])
    assert_same_values(drawn.dataLim.get_points(), shape.dataLim.get_points())

    if source not in ALL_FLAGGED:
        return
    printed = cli("backtest", suited, source, "--steps", 1, *flags(ALL_FLAGGED[source], tmp_path))
    assert_same_values(table_of(printed)["error"], errors.values.ravel())
    shocked = [suited, "ash", "--steps", 1]
    printed = cli("response", *shocked, "--data", source, *flags(ALL_FLAGGED[source], tmp_path))
    assert_same_values(table_of(printed)["response"], responses.values.ravel())
    printed = cli("nonlinear", suited, source, "--fdr", 1, *flags(ALL_FLAGGED[source], tmp_path))
    assert_same_values(table_of(printed)["z"], z)


def test_store_objects_hold_series_and_results(series):
    store, kept = zarr.storage.MemoryStore(), zarr.storage.MemoryStore()
    series.to_zarr(store, zarr_format=2)
    expected = cgp.fit(series, **LASSO)
    for given in (store, zarr.open_group(store, mode="r")):
        assert_same_fit(cgp.fit(given, **LASSO), expected)
    cgp.save(expected, kept)
    assert_same_fit(cgp.load(kept), expected)


@pytest.mark.usefixtures("inputs")
def test_a_mapper_references_and_a_chained_url(series, tmp_path):
    mapper = fsspec.get_mapper("series.zarr")
    references = {"version": 1, "refs": {key: [f"{mapper.root}/{key}"] for key in mapper}}
    (tmp_path / "references.json").write_text(json.dumps(references))
    archive = shutil.make_archive(tmp_path / "series", "zip", "series.zarr")
    expected = cgp.fit(series, **LASSO)
    for given in (mapper, references, tmp_path / "references.json", f"zip::{archive}"):
        assert_same_fit(cgp.fit(given, **LASSO), expected)


def test_a_stata_file(series, tmp_path):
    series.to_pandas().to_stata(tmp_path / "series.dta")
    assert_same_values(cgp.convert(tmp_path / "series.dta", tmp_path / "copy"), series)


def test_time_and_runs_in_several_columns(series, cli, tmp_path):
    subject, visit, day, beep = np.indices((2, 2, 10, 6)).reshape(4, -1) + 1
    labels = {"subject": subject, "visit": visit, "day": day, "beep": beep}
    pd.DataFrame(series.values, columns=NODES).assign(**labels).to_csv(
        tmp_path / "t.csv", index=False
    )
    reading = {"time": ["day", "beep"], "trial": ["subject", "visit"]}
    cli("fit", tmp_path / "t.csv", tmp_path / "r.nc", *flags(LASSO | reading, tmp_path))
    expected = cgp.fit([series[first:][:60] for first in range(0, STEPS, 60)], **LASSO)
    for model in (cgp.fit(tmp_path / "t.csv", **reading, **LASSO), cgp.load(tmp_path / "r.nc")):
        assert model.attrs["runs"] == 4
        assert_same_fit(model, expected)
