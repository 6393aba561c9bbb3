"""Every treatment of the pipeline, alone and beside every other, obeys the same laws."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.engine import node_blocks, routes
from dask_cgp.stored import StoredModel
from dask_cgp.treatments.pipeline import TREATMENTS
from dask_cgp.treatments.treatment import Steps
from jobs.benchmarks import records
from tests.reference import assert_same_model
from tests.troubles import paired

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
NODES, RUNS, RUN_STEPS = 10, 6, 168
STEPS = RUNS * RUN_STEPS
OPTIONS = {"lags": 2, "lambda1": 0.1, "own_lags": 0, "max_delay": 0, "factors": 0}
CLOCK = np.arange(STEPS)[:, None]


def stuck(values, rng):
    values = values.copy()
    for node in range(values.shape[1]):
        for start in 20 + 5 * node + np.arange(0, STEPS - 100, 130):
            values[start : start + 12, node] = values[start, node]
    return values


def spiked(values, rng):
    is_wild = (CLOCK + 17 * np.arange(values.shape[1])) % 211 == 100
    return values + 40 * is_wild


def by_run(values, rng):
    return values + 3 * rng.standard_normal((RUNS, values.shape[1])).repeat(RUN_STEPS, axis=0)


def with_response(values, rng):
    peaks = rng.uniform(40, 120, values.shape[1])
    return values + 8 * np.sin(CLOCK % RUN_STEPS) * np.exp(
        -(((CLOCK % RUN_STEPS - peaks) / 20) ** 2)
    )


# How to give (step, node) values the trouble that each treatment is for. A new one needs a line.
TROUBLES = {
    "outages": stuck,
    "spikes": spiked,
    "counters": records.counters,
    "run profile": with_response,
    "run levels": by_run,
    "jumps": lambda values, rng: values + 8 * (rng.integers(300, 700, values.shape[1]) < CLOCK),
    "differences": lambda values, rng: values.cumsum(axis=0),
    "calendar": lambda values, rng: values + 5 * ((CLOCK % 24 > 8) & (CLOCK // 24 % 7 < 5)),
    "seasons": lambda values, rng: values + 3 * np.sin(CLOCK / 6 + rng.random(values.shape[1])),
}
KINDS = [*combinations(TREATMENTS, 1), *combinations(TREATMENTS, 2)]


class Treated(NamedTuple):
    data: xr.DataArray
    model: xr.Dataset


def labelled(values, runs):
    """Runs follow each other in time, so that they can share a season."""
    if runs:
        return xr.DataArray(values.reshape(RUNS, RUN_STEPS, NODES), dims=("trial", "time", "node"))
    return xr.DataArray(values, dims=("time", "node"))


@pytest.fixture(scope="module", params=KINDS, ids=lambda kinds: " + ".join(k.name for k in kinds))
def treated(request):
    """Give some nodes the first trouble, some the second, and two both."""
    kinds, rng = request.param, np.random.default_rng(KINDS.index(request.param))
    values = paired(rng, NODES, STEPS)[0]
    for kind, nodes in zip(reversed(kinds), (slice(6), slice(4, None)), strict=False):
        values[:, nodes] = TROUBLES[kind.name](values[:, nodes], rng)
    between_runs = {kind.option: True for kind in kinds if kind.between_runs}
    data = labelled(values, between_runs)
    if between_runs and any(kind.option == "season" for kind in kinds):
        # Those are sought in one run only, and reach several by way of like.
        model = cgp.fit(data, like=cgp.fit(values, **OPTIONS), **between_runs)
    else:
        model = cgp.fit(data, **OPTIONS, **between_runs)
    assert {*kinds} <= {type(own) for own in StoredModel(model).pipeline}
    return Treated(data, model)


def test_the_inverse_undoes_it(treated):
    pipeline, positions = StoredModel(treated.model).pipeline, np.arange(RUN_STEPS)
    steps = Steps(positions > 0, positions, 0 * positions)
    levels = pipeline.repaired(treated.data.values.reshape(-1, NODES)[:RUN_STEPS], steps, True)
    signal = pipeline.signal(levels, steps, revised=levels)
    restored = pipeline.transform.restored(pipeline.invert(signal, positions), steps.before(levels))
    is_known = ~np.isnan(restored)
    assert is_known.mean() > 0.85
    np.testing.assert_allclose(restored[is_known], levels[is_known], atol=1e-9)


def test_predictions_get_back_all_that_was_taken_off(treated):
    """The noise has a size of 1, and each trouble is several times that."""
    errors = abs(cgp.predict(treated.model, treated.data) - treated.data)
    assert errors.median() < 1


def test_no_prediction_sees_a_later_step(treated):
    data, model = treated
    predicted = cgp.predict(model, data)
    for cut in (26, 100, 101):  # in an outage, at a spike, and after it
        changed = data.where(
            xr.DataArray(np.arange(data.sizes["time"]) < cut, dims="time"), 20 * data
        )
        known = {"time": slice(cut + 1)}
        np.testing.assert_allclose(cgp.predict(model, changed)[known], predicted[known], atol=1e-7)


def test_it_is_stored_whole(treated, tmp_path):
    data, model = treated
    cgp.save(model, tmp_path / "model.nc")
    xr.testing.assert_identical(loaded := cgp.load(tmp_path / "model.nc"), model)
    xr.testing.assert_identical(StoredModel(loaded).pipeline.stored_in(loaded), model)
    np.testing.assert_array_equal(cgp.predict(loaded, data), cgp.predict(model, data))


def test_like_repeats_the_fit_on_its_own_data(treated):
    data, model = treated
    again = cgp.fit(data, like=model)
    assert_same_model(again, model, atol=1e-4)
    np.testing.assert_allclose(cgp.predict(again, data), cgp.predict(model, data), atol=1e-2)


@pytest.mark.slow
def test_any_chunking_gives_the_same_model(treated, monkeypatch, request):
    """Each task has a few nodes, or a few steps. Every other case goes by way of scratch files."""
    data, model = treated
    rng = np.random.default_rng(number := KINDS.index(request.node.callspec.params["treated"]))
    monkeypatch.setattr(node_blocks, "CLIENT_VALUES", 1)
    monkeypatch.setattr(node_blocks, "BLOCK_VALUES", 4 * STEPS)
    monkeypatch.setattr("dask_cgp.engine.series.block_steps", lambda nodes: 101)
    if number % 2:
        monkeypatch.setattr(routes, "HELD_SHARE", 0)
    lazy = data.chunk(time=int(rng.integers(90, 400)), node=int(rng.integers(4, 11)))
    given = {"like": model} if model.attrs["choices"].get("like") else OPTIONS
    switched = {name: model.attrs["options"][name] for name in ("run_levels", "run_profile")}
    assert_same_model(cgp.fit(lazy, **given, **switched), model, atol=1e-4)
    np.testing.assert_allclose(cgp.predict(model, lazy), cgp.predict(model, data), atol=1e-7)
