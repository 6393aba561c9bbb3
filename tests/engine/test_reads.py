"""A fit goes to the store as seldom as it can, and `plan` says how often."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.engine import node_blocks, routes
from jobs.benchmarks.troubles import troubled
from tests.reference import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
READS = Counter()


def counted(values):
    def read(block_id=None):
        READS[block_id] += 1
        return values[100 * block_id[0] :][:100]

    READS.clear()
    chunks = (100,) * (len(values) // 100), (values.shape[1],)
    return da.map_blocks(read, chunks=chunks, meta=np.empty((0, 0)), dtype=float)


def series(record):
    values = troubled(["walks"] * (record == "walks"), nodes=12, steps=600).values.copy()
    if record == "gaps":
        values[200:230, 3] = values[400:410] = values[::3, 7] = np.nan
    if record == "marks":
        values[50, 2] = -9999
    return values


@pytest.fixture(autouse=True)
def long_records(monkeypatch, small_blocks):
    """Make these records too large for the client to look at."""
    monkeypatch.setattr(node_blocks, "CLIENT_VALUES", 1)


@pytest.mark.parametrize("route", ["gram", "wide"])
@pytest.mark.parametrize("method", ["refined", "lasso_var"])
@pytest.mark.parametrize("record", ["plain", "gaps", "walks", "marks"])
def test_no_chunk_is_read_more_than_twice(route, method, record):
    options = {"route": route, "method": method, "lags": 2, "lambda1": 0.1}
    options |= {"na_values": -9999} if record == "marks" else {}
    lazy = counted(values := series(record))
    planned = cgp.plan(lazy, **options).reads
    model = cgp.fit(lazy, **options)
    assert len(READS) == 6
    assert max(READS.values()) <= 2
    assert record != "plain" or set(READS.values()) == {planned}
    assert_same_model(model, cgp.fit(values, **options), atol=1e-5)


@pytest.mark.parametrize(("route", "reads"), [("gram", 3), ("wide", 4)])
def test_series_too_large_to_hold_are_read_as_often_as_planned(monkeypatch, route, reads):
    monkeypatch.setattr(routes, "HELD_SHARE", 0)
    lazy = counted(cgp.simulate("kr", nodes=12, steps=600, lags=2)[0].values)
    assert cgp.plan(lazy, route=route).reads == reads
    cgp.fit(lazy, route=route)
    assert max(READS.values()) == reads
