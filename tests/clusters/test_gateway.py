"""What needs no gateway. `make gateway` runs the rest, in on_gateway.py."""

import sys

import pytest

import dask_cgp as cgp
from dask_cgp.clusters import cluster
from dask_cgp.engine.workers import active_client


@pytest.mark.parametrize(
    ("scheme", "message"),
    [("gateway", "pip install dask-gateway"), ("http", "unknown address scheme 'http'")],
)
def test_an_address_that_dask_cannot_use_is_bad_input(monkeypatch, scheme, message):
    monkeypatch.setitem(sys.modules, "dask_gateway", None)
    with pytest.raises(cgp.InputError, match=message), cluster(None, f"{scheme}://127.0.0.1:1"):
        pass
    assert active_client() is None
