"""What the release stored still loads, still says the same, and can still be built upon."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp

from .. import test_samples as first
from ..c1a6567.helpers import assert_same_table, table_of
from ..cases import NODES, PLANTED
from ..helpers import open_series, pairs, unpack
from .cases import DAY, FORMAT_3, MONTHS, RESULTS, RINGS, SAMPLES, UNSEEN
from .helpers import (
    after_spike_at_a_moving_level,
    after_unknown,
    answers,
    assert_same_shape_and_near,
    given_in,
    predictions,
    tracked_forecast,
)

# In the data's units, in which the noise is a tenth or more. Predictions are stored to 3e-8.
ROUNDING = 1e-6


def assert_predicts_as_released(model, given, folder):
    found, expected = predictions(model, given), np.load(folder / "predictions.npy")
    free = after_unknown(model, given.data) | after_spike_at_a_moving_level(model, given.data)
    assert_same_shape_and_near(found[~free], expected[~free], ROUNDING)
    if free.any():
        # A better guess of what is missing may move these, but far less than a reset would if it
        # were taken for a fall.
        usual_step = np.nanmedian(np.abs(np.diff(given.data, axis=0)), axis=0)
        moved = np.abs(found - expected)[free] / usual_step
        assert (moved[~np.isnan(expected[free])] < 10).all()


@pytest.fixture
def assert_as_released(monkeypatch):
    monkeypatch.setattr(first, "answers", answers)

    def check(model, given, folder):
        first.assert_as_released(model, given, folder)
        assert_predicts_as_released(model, given, folder)
        if "where" not in given.beside:
            expected = np.load(folder / "tracked_forecast.npy")
            assert_same_shape_and_near(tracked_forecast(model, given), expected, ROUNDING)
        assert_same_table(cgp.edges(model), pd.read_csv(folder / "edges.csv"))

    return check


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_says_the_same(name, sample, assert_as_released):
    folder, model, given = sample(name)
    assert_as_released(model, given, folder)


@pytest.mark.parametrize("name", ["mixed", "regions", "doubts"])
def test_the_command_lists_the_same_edges(name, sample, cli):
    folder = sample(name)[0]
    printed = table_of(cli("edges", folder / RESULTS[name]))
    assert_same_table(printed, pd.read_csv(folder / "edges.csv"))


@pytest.mark.parametrize("name", [*FORMAT_3, "gaps", "doubts"])
def test_a_stored_result_can_be_saved_again(name, sample, tmp_path):
    folder, model, given = sample(name)
    # One file is the quicker to write, so only the sample with most treatments goes to zarr.
    result = tmp_path / ("result.zarr" if name == "mixed" else "result.nc")
    cgp.save(model, result)
    again = cgp.load(result)
    assert_predicts_as_released(again, given, folder)
    assert_same_table(cgp.edges(again, details=True), cgp.edges(model, details=True))
    if name in FORMAT_3:  # c1a6567 would mispredict from it, and must go on refusing it.
        assert again.attrs["format_version"] >= 3


def test_the_samples_have_what_they_are_named_for(sample):
    models = {name: sample(name)[1] for name in RESULTS}
    assert models["counters"]["counter"].values.tolist() == 4 * [True, False]
    assert models["jumps"]["jumps"].values.tolist() == [1, 0, 0, 2, 0, 0, 1, 0]
    calendar = models["calendar"].attrs["calendar"]
    assert (calendar["day"], sum(calendar["kinds"]), len(calendar["odd_days"])) == (DAY, 2, 2)
    for name in ("runs", "driven_runs"):
        assert models[name].attrs["run_levels"]
        assert models[name]["run_error"].values.any()
    assert models["driven_runs"]["exog_weight"].values.any()
    assert len(models["transforms"].attrs["options"]["transform"]) == 7
    for treatment in ("counter", "jumps", "differenced", "despiked", "cycle"):
        assert models["mixed"][treatment].values.any(), treatment
    assert set(models["regions"]["cell_region"].values.tolist()) >= set(range(len(NODES)))
    assert (sample("regions")[0] / "result.nc").read_bytes().startswith(b"\x89HDF")
    assert np.count_nonzero(models["gaps"]["unseen"].values) == 3
    assert set(models["doubts"]["doubted_for"].values.tolist()) == {1, 2, 3, 16}
    assert models["ties"]["differenced"].values.all()
    stabilised = models["stabilised"].attrs
    assert stabilised["spectral_radius"] < 1 < stabilised["explosive_radius"]
    for name in ("ties", "stabilised", "jumps"):  # Their forecasts lean on the track record.
        folder = sample(name)[0]
        with np.load(folder / "answers.npz") as released:
            lean = np.load(folder / "tracked_forecast.npy")[0] - released["forecast.mean"]
        assert np.abs(lean).max() > 0.5, name


@pytest.mark.parametrize("name", ["mixed", "runs", "gaps"])
def test_lazy_data_are_predicted_alike(name, sample):
    _, model, (data, _) = sample(name)
    lazy = cgp.predict(model, data.chunk(time=97))
    assert lazy.chunks
    assert_same_shape_and_near(lazy.values, cgp.predict(model, data).values, ROUNDING)


def test_later_steps_alone_are_placed_on_the_calendar_by_their_times(sample):
    folder, model, (data, _) = sample("calendar")
    start, lags = 101, model.attrs["lags"]
    expected = np.load(folder / "predictions.npy")[start + lags :]
    assert_same_shape_and_near(cgp.predict(model, data[start:]).values[lags:], expected, ROUNDING)


@pytest.mark.parametrize("name", RINGS)
def test_a_stored_result_serves_as_like(name, sample):
    _, model, (data, beside) = sample(name)
    fitted = data.isel(time=slice(-UNSEEN))
    # A rule of steps carries over by itself.
    again = cgp.fit(fitted, like=model, **{} if name == "where" else beside)

    assert again["node"].values.tolist() == NODES
    found, expected = (
        cgp.edges(own, details=True).set_index(["source", "target"]).loc[PLANTED, "strength"]
        for own in (again, model)
    )
    np.testing.assert_allclose(found, expected, atol=0.1)
    for treatment in {"counter", "differenced", "despiked"} & set(model):
        assert again[treatment].values[model[treatment].values > 0].all(), treatment
    for treatment in ("run_levels", "calendar"):
        assert bool(again.attrs.get(treatment)) >= bool(model.attrs.get(treatment)), treatment
    if name in ("jumps", "mixed"):
        assert again["jumps"].values[model["jumps"].values > 0].all()
    if name == "where":
        assert again.attrs["steps"] <= fitted["time.month"].isin(MONTHS).sum()


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_can_be_examined(name, sample):
    _, model, (data, beside) = sample(name)
    errors = cgp.diagnose(model, data, **beside)["error"]
    assert np.isfinite(errors.values).sum() == len(NODES)
    assert "refined" in str(cgp.summary(model))
    assert "lambda1" in cgp.choices(model)["choice"].tolist()


def test_a_stored_job_carries_on_after_an_append(assert_as_released, tmp_path):
    unpack(SAMPLES / "job", tmp_path)
    given, root = given_in(tmp_path, "job"), tmp_path / "graphs"
    later = open_series(tmp_path / "later.zarr")
    (result,) = (root / "results").iterdir()
    assert_as_released(stored := cgp.load(root), given, tmp_path)
    steps = stored.attrs["steps"]

    for part in (later[:20], later[20:]):
        part.to_zarr(tmp_path / "input.zarr", append_dim="time")
        summary = cgp.run(tmp_path / "job.toml")
        assert summary["status"] == "published"
        assert summary["steps"] > steps
        latest, steps = cgp.load(root), summary["steps"]
        assert pairs(cgp.edges(latest, 0.05)) >= set(PLANTED)
        assert summary["firm_edges"] == len(cgp.edges(latest, firm=True))
        causes, changes = (
            [summary["changes"][key] for key in keys.split()]
            for keys in ("beyond_chance drift stand_in", "appeared vanished changed_sign")
        )
        assert sum(causes) == sum(changes)

    # The first run may set the stored state aside, as after any upgrade. The second has its own.
    assert summary["update"] == "incremental"
    xr.testing.assert_identical(latest, cgp.load(summary["result"]))
    assert latest["counter"].values.tolist() == stored["counter"].values.tolist()
    assert latest.attrs["calendar"]["day"] == DAY
    xr.testing.assert_identical(cgp.load(result), stored)
