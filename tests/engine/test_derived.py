"""Work goes to the data: designs are made where they are used, in few stages."""

import gc
import pickle
from unittest import mock

import dask
import numpy as np
import pytest
from distributed import Client

import dask_cgp as cgp
from dask_cgp.engine import execution
from dask_cgp.engine.derived import Derived, Shelf
from dask_cgp.engine.execution import gather, held
from dask_cgp.engine.rows import Rows
from dask_cgp.engine.tasks import dealt_task, derived, share, task
from jobs.benchmarks.cluster import bytes_sent
from tests.clusters import wait_for
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_nested_values_get_their_own_sources():
    inner = Derived.of(divmod, ["a", "b"])
    outer = Derived.of(lambda *parts: parts, ["c", inner, "d"])
    assert outer.sources == ("c", "a", "b", "d")
    assert outer.make(1, 7, 2, 4) == (1, (3, 1), 4)


def test_a_shelf_keeps_its_value_and_travels_empty():
    value, shelf = Derived.of(list, ["a"]).on("shelf"), Shelf()
    assert value.make(shelf, "xy") is value.make(shelf, "xy")
    assert pickle.loads(pickle.dumps(shelf)).kept == []


@pytest.mark.slow
def test_each_worker_makes_a_held_value_once_and_frees_it(cluster):
    def shelves():
        return sum(isinstance(own, Shelf) and bool(own.kept) for own in gc.get_objects())

    with Client(cluster.address) as client:
        client.amm.stop()  # It may drop a copy between stages, which is then made again.
        stamped = held("", derived(lambda _: np.random.default_rng().random(), held("", task(int))))
        stamps = [gather("", [dealt_task(k, float, stamped) for k in range(2)]) for _ in range(3)]
        assert len(np.unique(stamps)) == sum(client.run(shelves).values()) == 2
        del stamped
        wait_for(lambda: not any(client.run(shelves).values()))


@pytest.mark.slow
def test_a_wide_default_fit_takes_few_stages_and_sends_little(cluster):
    data = cgp.simulate("kr", nodes=600, steps=1000)[0]
    with dask.config.set(scheduler="synchronous"):
        expected = cgp.fit(data)
    spy = mock.patch.object(execution, "_run_on_cluster", wraps=execution._run_on_cluster)
    with Client(cluster.address) as client, spy as stages:
        client.amm.stop()  # What it has sent again depends on the clock.
        before = bytes_sent(client)
        model = cgp.fit(data)
        sent = bytes_sent(client) - before
    assert stages.call_count <= 40 + 2 * (model.sizes["iteration"] - 3)
    assert data.nbytes < sent < 6 * data.nbytes
    assert_same_model(model, expected, atol=1e-9)


@pytest.mark.slow
def test_a_checkpoint_serves_another_number_of_workers(cluster, tmp_path):
    data = cgp.simulate("kr", nodes=500, steps=100)[0]
    with dask.config.set(scheduler="synchronous"):
        expected = cgp.fit(data, checkpoint=tmp_path)
    kept = sorted(tmp_path.rglob("*.npz"))
    with Client(cluster.address):
        assert_same_model(cgp.fit(data, checkpoint=tmp_path), expected, atol=1e-12)
        assert_same_model(cgp.fit(data), expected, atol=1e-9)
    assert sorted(tmp_path.rglob("*.npz")) == kept
    assert {"rows", "sums", "trials"} <= {file.name.partition("-")[0] for file in kept}


@pytest.mark.parametrize(("nodes", "fewest"), [(2000, 8), (20_000, 96), (100_000, 512)])
def test_blocks_of_rows_follow_the_size_of_the_problem(nodes, fewest):
    blocks = Rows(share(None), nodes, "")._blocks(512)
    assert fewest <= len(blocks) <= 2 * fewest
    assert np.array_equal(np.concatenate([np.r_[rows] for rows in blocks]), np.arange(nodes))
