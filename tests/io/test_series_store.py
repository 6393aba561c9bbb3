import xarray as xr

import dask_cgp as cgp


def test_simulate_writes_a_chunk_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_cgp.io.series_store.BLOCK_VALUES", 700)
    stored, _ = cgp.simulate("er", nodes=30, steps=100, store=tmp_path / "x")
    assert stored.chunks[0] == (23, 23, 23, 23, 8)
    xr.testing.assert_equal(stored.compute(), cgp.simulate("er", nodes=30, steps=100)[0])
