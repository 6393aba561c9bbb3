"""Every new command and flag, and the new keys of a job, that are not options of a fit."""

import time
from contextlib import contextmanager

import numpy as np
import pytest

import dask_cgp as cgp

from ..cases import EDGE_COLUMNS, LASSO, NODES
from ..helpers import assert_same_fit, assert_starts_with
from ..test_use_commands import LASSO as LASSO_FLAGS
from .cases import COMPARISON_COLUMNS, DETAILS, EFFECT_COLUMNS, FDR, LINK_COLUMNS
from .helpers import assert_same_table, assert_same_values, table_of

pytestmark = pytest.mark.usefixtures("inputs")


@pytest.fixture
def delays(sample):
    """The stores of a result and of its series, and the model."""
    folder, model, _ = sample("delays")
    return folder / "result.zarr", folder / "input.zarr", model


def assert_prints(printed, expected, columns):
    assert_starts_with(table_of(printed), columns)
    assert_same_table(table_of(printed)[columns], expected[columns])


def test_debug_shows_a_traceback(cli, tmp_path):
    absent = tmp_path / "absent"
    for printed in (
        cli("windows", absent, tmp_path / "output", "--size", 100, "--debug", code=2),
        cli("drivers", absent, "--debug", code=2),
        cli("links", absent, absent, "--debug", code=2),
        cli("connectedness", absent, absent, "--debug", code=2),
        cli("response", absent, "ash", "--debug", code=2),
        cli("coherence", absent, "--debug", code=2),
        cli("compare", absent, absent, "--debug", code=2),
    ):
        assert "Traceback" in printed.err


def test_fit_like_another_into_netcdf_with_a_report(cli, series, tmp_path):
    first, second, page = (tmp_path / name for name in ("first", "second.nc", "page.html"))
    cgp.save(cgp.fit(series[:100], **LASSO), first)
    cli("fit", "series.zarr", second, "--like", first, "--report", page)
    assert second.is_file()
    assert_same_fit(cgp.load(second), cgp.fit(series, **LASSO))
    assert "birch" in page.read_text(encoding="utf-8")


def test_windows(cli, series, tmp_path):
    like, folder = tmp_path / "like", tmp_path / "windows"
    cgp.save(cgp.fit(series, **LASSO), like)
    place = ["series.zarr", folder]
    table = table_of(cli("windows", *place, "--size", 120, "--step", 100, "--like", like))
    assert_starts_with(table, ["first", "start", "end", "edges", "result"])
    assert table["first"].tolist() == [0, 100]
    for row in table.itertuples():
        assert_same_fit(cgp.load(row.result), cgp.fit(series[row.first :][:120], **LASSO))
        assert row.edges == len(cgp.edges(cgp.load(row.result)))
    cli("windows", *place, "--size", 120, code=2)


def test_windows_on_workers_of_its_own(cli, series, started_workers, tmp_path):
    words = ["series.zarr", tmp_path / "w", "--size", 200, *LASSO_FLAGS]
    (store,) = table_of(cli("windows", *words, "--workers", 1, "--memory-limit", "2GiB"))["result"]
    assert started_workers == [2 * 2**30]
    assert_same_fit(cgp.load(store), cgp.fit(series[:200], **LASSO))


def test_windows_on_a_running_cluster(cli, series, cluster, tmp_path):
    words = ["series.zarr", tmp_path / "w", "--size", 200, *LASSO_FLAGS]
    (store,) = table_of(cli("windows", *words, "--scheduler", cluster.scheduler_address))["result"]
    assert cluster.scheduler.n_tasks > 0
    assert_same_fit(cgp.load(store), cgp.fit(series[:200], **LASSO))


@contextmanager
def sooner_than_by_default():
    """By default a scheduler is awaited for 15 seconds, and a worker for ten minutes."""
    started = time.monotonic()
    yield
    assert time.monotonic() - started < 14


def assert_gives_up(job):
    with sooner_than_by_default(), pytest.raises((ConnectionError, TimeoutError)):
        cgp.run(job)


def test_the_wait_for_a_scheduler(cli, no_scheduler, tmp_path):
    place, output = ["series.zarr", "--scheduler", no_scheduler], tmp_path / "output"
    with sooner_than_by_default():
        cli("plan", *place, "--connect-timeout", "50ms", code=1)
        cli("fit", *place, output, "--connect-timeout", "50ms", code=1)
        cli("windows", *place, output, "--size", 100, "--connect-timeout", "50ms", code=1)
    waits = {"cluster": {"scheduler": no_scheduler, "connect_timeout": 0.05}}
    assert_gives_up({"input": {"url": "series.zarr"}, "output": {"url": str(output)}} | waits)


def test_the_wait_for_a_worker(cli, no_workers, tmp_path):
    place, output = ["series.zarr", "--scheduler", no_workers], tmp_path / "output"
    with sooner_than_by_default():
        cli("plan", *place, "--worker-timeout", "50ms", code=1)
        cli("fit", *place, output, "--worker-timeout", "50ms", code=1)
        cli("windows", *place, output, "--size", 100, "--worker-timeout", "50ms", code=1)
    waits = {"cluster": {"scheduler": no_workers, "worker_timeout": "50ms"}}
    assert_gives_up({"input": {"url": "series.zarr"}, "output": {"url": str(output)}} | waits)


def test_edges_in_detail(cli, delays):
    result, _, model = delays
    printed = cli("edges", result, "--details")
    assert_prints(printed, cgp.edges(model, details=True), EDGE_COLUMNS + DETAILS)


def test_drivers(cli, sample):
    folder, model, _ = sample("drivers")
    assert_prints(cli("drivers", folder / "result.zarr"), cgp.driver_effects(model), EFFECT_COLUMNS)


def test_links(cli, delays):
    result, data, model = delays
    assert_prints(cli("links", result, data), cgp.same_step_links(model, data), LINK_COLUMNS)
    printed = cli("links", result, data, "--fdr", 1, "--top", 3)
    assert_prints(printed, cgp.same_step_links(model, data, fdr=1.0)[:3], LINK_COLUMNS)


def test_connectedness(cli, delays):
    result, data, model = delays
    sums = table_of(cli("connectedness", result, data))
    assert_starts_with(sums, ["node", "to", "from_", "net"])
    assert_same_values(sums["to"], cgp.connectedness(model, data)["to"])

    shares = table_of(cli("connectedness", result, data, "--steps", 2, "--pairs"))
    assert_starts_with(shares, ["target", "source", "share"])
    assert shares["source"].tolist() == len(NODES) * NODES
    expected = cgp.connectedness(model, data, steps=2)["share"]
    assert_same_values(shares["share"], expected.values.ravel())


def test_response(cli, delays):
    result, _, model = delays
    usual = table_of(cli("response", result, "ash"))
    assert_starts_with(usual, ["step", "node", "response", "lower", "upper"])
    expected = cgp.impulse_response(model, "ash", level=0.95)
    for name in ("response", "upper"):
        assert_same_values(usual[name], expected[name].values.ravel())

    narrow = table_of(cli("response", result, "oak", "--steps", 2, "--level", 0.5))
    expected = cgp.impulse_response(model, "oak", steps=2, level=0.5)
    assert_same_values(narrow["upper"], expected["upper"].values.ravel())


def test_coherence(cli, delays):
    result, _, model = delays
    usual = table_of(cli("coherence", result))
    assert_starts_with(usual, ["source", "target", "frequency", "directed_coherence"])
    assert_same_values(usual["directed_coherence"], cgp.directed_coherence(model).values.ravel())

    few = table_of(cli("coherence", result, "--fdr", FDR, "--frequencies", 3))
    expected = cgp.directed_coherence(model, fdr=FDR, frequencies=3)
    assert_same_values(few["directed_coherence"], expected.values.ravel())
    assert_same_values(few["frequency"], np.tile([0, 0.25, 0.5], len(expected)))


def test_compare(cli, delays, sample):
    (result, _, model), (folder, other, _) = delays, sample("drivers")
    printed = cli("compare", result, folder / "result.zarr", "--fdr", 1)
    assert_prints(printed, cgp.compare(model, other, fdr=1.0), COMPARISON_COLUMNS)
