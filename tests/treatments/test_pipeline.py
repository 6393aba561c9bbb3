"""Treatments are found on the whole record, and kept ones are checked against new steps."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.engine import node_blocks
from jobs.benchmarks import records
from tests.reference import assert_same_model
from tests.troubles import discoveries, paired

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.slow
def test_on_a_cluster_the_early_steps_count_too(rng, monkeypatch, cluster):
    values, true = paired(rng, 30, 3000)
    table = records.early_holidays(records.early_jumps(values, rng), rng)
    expected = cgp.fit(table, lags=2)
    monkeypatch.setattr(node_blocks, "CLIENT_VALUES", 30 * 256)
    monkeypatch.setattr(node_blocks, "BLOCK_VALUES", 8 * 3000)
    model = cgp.fit(xr.DataArray(table, dims=("time", "node")).chunk(time=500), lags=2)
    assert model.attrs["calendar"] == expected.attrs["calendar"]
    assert model.attrs["calendar"]["odd_days"]
    assert model["jumps"].values.tolist() == expected["jumps"].values.tolist()
    assert len(discoveries(model) ^ true) <= 2


def with_event(event, rng):
    """Return series in which something happens after step 1,000 that had not before."""
    values, true = paired(rng, 10, 1100, 0.45)
    if event == "jumps":
        values[1030:, [0, 3, 4, 7]] += 8
    elif event == "counters":
        values[:, :4] = (values[:, :4] + 30).cumsum(axis=0)
        values[1050:, :4] -= values[1050, :4]
    elif event == "spikes":
        values[[1020, 1040, 1060], [0, 3, 6]] += 200
    elif event == "outages":
        values[1021:1080, :6] = values[1020, :6]
    return values, true


EVENTS = ["jumps", "counters", "spikes", "outages"]


@pytest.mark.parametrize("event", EVENTS)
def test_like_and_windows_treat_a_new_event_and_say_so(rng, event):
    values, true = with_event(event, rng)
    model = cgp.fit(values[:1000])
    with pytest.warns(cgp.ChoiceWarning, match=f"have {event} that the model .* had not met"):
        later = cgp.fit(values, like=model)
    assert len(discoveries(later) ^ true) <= 1
    with pytest.warns(cgp.ChoiceWarning, match=f"have {event} that the model"):
        *_, last = cgp.fit_windows(values, size=1000, step=100, like=model)
    assert len(discoveries(last) ^ true) <= 1


@pytest.mark.slow
@pytest.mark.usefixtures("recwarn")  # A job shows its warnings whatever the filters say.
@pytest.mark.parametrize("window", [{}, {"last": 800}])
@pytest.mark.parametrize("event", [*EVENTS, None])
def test_an_update_treats_a_new_event_and_says_so(rng, tmp_path, event, window):
    values, true = with_event(event, rng)
    data = xr.Dataset({"x": (("time", "node"), values)}, {"time": np.arange(1100)})
    job = {"input": {"url": tmp_path / "x"}, "output": {"url": tmp_path / "out"}, "window": window}
    data.isel(time=slice(1000)).chunk(time=100).to_zarr(tmp_path / "x", zarr_format=2)
    cgp.run(job)
    data.isel(time=slice(1000, None)).to_zarr(tmp_path / "x", append_dim="time")
    summary = cgp.run(job)
    assert len(discoveries(cgp.load(tmp_path / "out")) ^ true) <= 1
    if event:
        assert event in " ".join([*summary["notes"], summary["reason"] or ""])
    else:
        assert (summary["update"], summary["notes"]) == ("incremental", [])


def test_one_stray_date_costs_no_memory(rng):
    values, true = paired(rng, 6, 800, 0.45)
    hours = pd.date_range("2024", periods=799, freq="h", unit="s")
    table = pd.DataFrame(values, hours.append(pd.DatetimeIndex([np.datetime64("9999", "s")])))
    cgp.fit(values)  # Loading the kernels takes memory of its own.
    tracemalloc.start()
    try:
        assert discoveries(cgp.fit(table)) >= true
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def test_like_repeats_run_levels_that_were_asked_of_one_run(rng):
    model = cgp.fit(values := paired(rng, 6, 600)[0], lags=1, run_levels=True)
    assert_same_model(again := cgp.fit(values, like=model), model, atol=1e-4)
    np.testing.assert_allclose(cgp.predict(again, values), cgp.predict(model, values), atol=1e-3)
