import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.engine import reduction, rows
from dask_cgp.engine.checkpoints import keeping_work
from dask_cgp.io.checkpoint_store import CheckpointStore
from dask_cgp.io.locations import Location
from dask_cgp.options import FitOptions
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.passes import Passes
from dask_cgp.treatments.differences import Differences
from dask_cgp.treatments.pipeline import Pipeline
from tests import reference
from tests.faults import start_fit
from tests.option_sets import THREE_LAGS
from tests.reference import assert_same_model


def counting(monkeypatch, module, name):
    calls, function = [], getattr(module, name)

    def counted(*arguments, **keywords):
        calls.append(1)
        return function(*arguments, **keywords)

    monkeypatch.setattr(module, name, counted)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("route", ["gram", "wide"])
def test_a_killed_client_resumes_without_redoing_work(big_store, tmp_path, monkeypatch, route):
    job = start_fit(big_store, tmp_path, "--route", route)
    job.kill()
    job.communicate()
    kept = len(list(tmp_path.glob("c/*/rows-*.npz")))
    passes = len(list(tmp_path.glob("c/*/moments-*.npz")))
    solves = counting(monkeypatch, rows, "_on_rows")
    reads = counting(monkeypatch, reduction, "_read")

    resumed = cgp.fit(big_store, route=route, checkpoint=tmp_path / "c", **THREE_LAGS)

    redone, reread = len(solves), len(reads)
    fresh = cgp.fit(big_store, route=route, checkpoint=tmp_path / "fresh", **THREE_LAGS)
    assert_same_model(resumed, fresh, atol=1e-12)
    assert passes > 0
    assert reread == len(reads) - reread - passes
    assert 0 < redone <= len(solves) - redone - kept


@pytest.mark.slow
@pytest.mark.parametrize("form", ["store", "memory", "lazy"])
def test_a_checkpoint_of_other_data_or_options_is_not_used(data, tmp_path, form):
    def fit(data, **options):
        data.to_zarr(tmp_path / "x", mode="w", zarr_format=2)
        given = {"store": tmp_path / "x", "memory": data, "lazy": data.chunk(time=99)}[form]
        return cgp.fit(given, lags=2, checkpoint=tmp_path / "c", **options)

    fit(data, lambda1=0.1)
    with pytest.warns(cgp.FitWarning, match="not used"):
        fit(data, lambda1=0.2)
    data[7, 3] += 5
    with pytest.warns(cgp.FitWarning, match="not used"):
        assert_same_model(fit(data, lambda1=0.1), cgp.fit(data, lags=2, lambda1=0.1))


def test_a_damaged_checkpoint_is_redone(store, model, tmp_path):
    cgp.fit(store, lags=2, checkpoint=tmp_path / "c")
    file = min(tmp_path.glob("c/*/moments-*"))
    content = np.frombuffer(file.read_bytes(), np.uint8).copy()
    content[len(content) // 2] ^= 1
    file.write_bytes(content.tobytes())
    with pytest.warns(cgp.FitWarning, match="damaged"):
        assert_same_model(cgp.fit(store, lags=2, checkpoint=tmp_path / "c"), model)
    with pytest.raises(cgp.InputError, match="not a checkpoint"):
        cgp.fit(store, lags=2, checkpoint=store)


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_a_checkpoint_gives_the_same_model(free, free_values, tmp_path):
    for _ in range(2):
        reference.assert_same_model(
            cgp.fit(free_values, factors=2, checkpoint=tmp_path / "kept"), free
        )


def test_a_jobs_checkpoint_holds_the_moments(store, tmp_path, monkeypatch):
    def run(output):
        where = {"url": tmp_path / output, "checkpoint": tmp_path / "c"}
        cgp.run({"input": {"url": store}, "model": THREE_LAGS, "output": where})
        return cgp.load(tmp_path / output)

    reads = counting(monkeypatch, reduction, "_reduce_block")
    first = run("first")
    assert reads
    reads.clear()
    assert_same_model(run("resumed"), first, atol=1e-12)
    assert not reads
    assert list(tmp_path.glob("resumed/state/*.npz"))


def test_the_moments_of_one_treatment_never_serve_another(data, tmp_path):
    options, spreads = FitOptions.named(lags=1), []
    for node in (0, 1):
        passes = Passes(Panel.of([data], options), options)
        with keeping_work(CheckpointStore.open(Location.of(tmp_path), "0" * 32)):
            prepared = passes.prepare(Pipeline().with_(Differences(np.arange(12) == node)), 1)
        spreads.append(prepared.nodes.scale[node])
    np.testing.assert_allclose(spreads, np.diff(data[:, :2], axis=0).std(axis=0), rtol=0.01)
