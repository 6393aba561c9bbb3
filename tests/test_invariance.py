"""What must not change the result."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.reference import assert_same_model, pairs

OPTIONS = {"lags": 3, "detrend": 2, "tol": 1e-9}


@pytest.mark.slow
@pytest.mark.parametrize(
    "chunks", [{"time": 2}, {"node": 1}, {"time": 37, "node": 5}, {"time": (399, 1)}]
)
def test_chunking(data, chunks, request):
    expected = cgp.fit(data, **OPTIONS)
    request.getfixturevalue("small_blocks")
    assert_same_model(cgp.fit(data.chunk(chunks), **OPTIONS), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("scheduler", "workers"), [("sync", 1), ("threads", 5)])
def test_scheduler(scheduler, workers):
    data = cgp.simulate("er", nodes=90, steps=300)[0].chunk(time=50)
    expected = cgp.fit(data, **OPTIONS)
    with dask.config.set(scheduler=scheduler, num_workers=workers):
        assert_same_model(cgp.fit(data, **OPTIONS), expected)


def test_an_offset_of_a_billion(data, small_blocks):
    moved, expected = cgp.fit(data + 1e9, **OPTIONS), cgp.fit(data, **OPTIONS)
    assert pairs(cgp.edges(moved)) == pairs(cgp.edges(expected))
    assert_same_model(moved, expected, atol=1e-5)


def test_a_trend_that_dwarfs_the_signal(data):
    steep = data + 1e7 * np.linspace(0, 1, 400)[:, None] ** 2
    assert_same_model(cgp.fit(steep, **OPTIONS), cgp.fit(data, **OPTIONS), atol=1e-6)


def test_order_of_nodes_and_of_dimensions(data, rng):
    order = rng.permutation(12)
    shuffled = cgp.adjacency(cgp.fit(data[:, order].T, **OPTIONS)).toarray()
    expected = cgp.adjacency(cgp.fit(data, **OPTIONS)).toarray()
    np.testing.assert_allclose(shuffled, expected[np.ix_(order, order)], atol=1e-7)


def test_units_of_nodes(data):
    units = np.logspace(-6, 6, 12)
    scaled, plain = cgp.fit(data * units, **OPTIONS), cgp.fit(data, **OPTIONS)
    back = cgp.adjacency(scaled).toarray() / units[:, None] * units
    np.testing.assert_allclose(back, cgp.adjacency(plain).toarray(), atol=1e-7)
    np.testing.assert_allclose(scaled["c"], plain["c"], atol=1e-7)


def test_each_chunk_is_read_once(data, small_blocks):
    reads = []

    def read(block_id=None):
        reads.append(block_id[0])
        return data.values[40 * block_id[0] :][:40]

    lazy = da.map_blocks(read, chunks=((40,) * 10, (12,)), meta=np.empty((0, 0)))
    cgp.fit(xr.DataArray(lazy, data.coords), **OPTIONS | {"method": "simplified"})
    assert sorted(reads) == list(range(10))
