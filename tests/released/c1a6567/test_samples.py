"""What the release stored still loads, still says the same, and can still be built upon."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp

from .. import test_samples as earlier
from ..cases import NODES
from ..helpers import open_series, pairs, unpack
from .cases import RESULTS, SAMPLES, planted
from .helpers import answers, assert_same_table, given_in, open_sample, table_of

each_result = pytest.mark.parametrize("name", RESULTS)


@pytest.fixture
def assert_as_released(cli, monkeypatch):
    monkeypatch.setattr(earlier, "answers", answers)

    def check(result, given, folder):
        model, printed = cgp.load(result), pd.read_csv(folder / "edges.csv")
        earlier.assert_as_released(model, given, folder)
        assert list(cgp.edges(model)) == list(printed)
        assert_same_table(table_of(cli("edges", result)), printed)

    return check


def planted_terms(model, name):
    """Return the lag and the strength of each planted edge. All must be there."""
    label = dict(zip(NODES, model["node"].values, strict=True))
    table = cgp.edges(model, details=True).set_index(["source", "target"])
    return table.loc[[(label[a], label[b]) for a, b in planted(name)], ["lag", "strength"]]


@each_result
def test_a_stored_result_says_the_same_and_does_after_saving_it_again(
    name, assert_as_released, tmp_path
):
    model, given = open_sample(name, tmp_path)
    assert_as_released(tmp_path / RESULTS[name], given, tmp_path)

    cgp.save(model, tmp_path / RESULTS[name], overwrite=True)
    assert_as_released(tmp_path / RESULTS[name], given, tmp_path)


def test_the_samples_have_what_they_are_named_for(sample):
    models = {name: sample(name)[1] for name in RESULTS}
    delays, walks, despiked = (models[name] for name in ("delays", "differences", "despiked"))
    own = delays["direct_source"].values == delays["direct_target"].values
    assert (delays.attrs["form"], set(own)) == ("free", {True, False})
    assert models["factors"]["loading_weight"].values.any()
    assert models["drivers"]["input"].values.tolist() == ["rain", "wind"]
    assert (walks["differenced"].values.sum(), walks.attrs["seasons"]) == (6, [12])
    assert (despiked.attrs["form"], despiked["despiked"].values.any()) == ("graph", True)
    assert (sample("netcdf")[0] / "result.nc").read_bytes().startswith(b"\x89HDF")


@each_result
def test_a_stored_result_serves_as_like(name, sample):
    _, model, (data, beside) = sample(name)
    again = cgp.fit(data, like=model, **beside)

    found, expected = planted_terms(again, name), planted_terms(model, name)
    assert found["lag"].tolist() == expected["lag"].tolist()
    np.testing.assert_allclose(found["strength"], expected["strength"], atol=0.05)
    for choice in ("form", "seasons"):
        assert again.attrs[choice] == model.attrs[choice], choice
    for size in ("factor", "input"):
        assert again.sizes.get(size, 0) == model.sizes.get(size, 0), size
    for treatment in {"differenced", "despiked"} & set(model):
        assert again[treatment].values[model[treatment].values > 0].all(), treatment


@each_result
def test_a_stored_result_can_be_examined(name, sample):
    _, model, (data, beside) = sample(name)
    scores = cgp.edge_scores(model, data, **beside)
    assert (scores.dims, scores.values.shape) == (("target", "source"), (len(NODES), len(NODES)))
    errors = cgp.diagnose(model, data, **beside)["error"]
    assert np.isfinite(errors.values).sum() == len(NODES)
    assert "refined" in str(cgp.summary(model))
    assert "<html" in cgp.report(model, data=data, **beside).html


def test_a_stored_job_carries_on_after_an_append(assert_as_released, tmp_path):
    unpack(SAMPLES / "job", tmp_path)
    given, root = given_in(tmp_path), tmp_path / "graphs"
    later = open_series(tmp_path / "later.zarr")
    (first,) = (root / "results").iterdir()
    assert_as_released(root, given, tmp_path)
    steps = cgp.load(root).attrs["steps"]

    for part in (later[:20], later[20:]):
        part.to_zarr(tmp_path / "input.zarr", append_dim="time")
        summary = cgp.run(tmp_path / "job.toml")
        assert summary["status"] == "published"
        assert summary["steps"] > steps
        assert summary["changes"] is not None
        latest, steps = cgp.load(root), summary["steps"]
        xr.testing.assert_identical(latest, cgp.load(summary["result"]))
        assert pairs(cgp.edges(latest, 0.05)) >= set(planted("job"))

    # The first run may set the stored state aside, as after any upgrade. The second has its own.
    assert summary["update"] == "incremental"
    assert_as_released(first, given, tmp_path)
