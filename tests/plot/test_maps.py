import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp import plot
from jobs.benchmarks.regions import smooth_field


def test_a_map_has_coasts_that_do_not_widen_it(placed):
    model = cgp.fit(placed, lags=1)  # in the Gulf of Guinea
    coasted, bare = plot.flow_map(model), plot.flow_map(model, coast=False)
    assert len(coasted.collections) == len(bare.collections) + 1
    assert len(coasted.collections[-1].get_segments()) > 2
    assert coasted.get_xlim() == bare.get_xlim()
    flat = plot.flow_map(model.rename(lon="x", lat="y"))
    assert len(flat.collections) == len(bare.collections)


def test_regions_are_named_patches():
    model = cgp.fit(smooth_field(0, steps=100), regions=4, method="lasso_var", lags=1, lambda1=0.01)
    ax = plot.flow_map(model)
    assert [text.get_text() for text in ax.texts] == model["node"].values.tolist()
    boxes = (path.get_extents() for path in ax.collections[0].get_paths())
    assert sum(box.width * box.height for box in boxes) == pytest.approx(20 * 30)


def test_a_narrow_band_is_stretched_and_says_so(rng):
    coords = {"lat": np.float32([-4.9999924, 0, 5]), "lon": np.arange(0.0, 360, 30)}
    band = xr.DataArray(rng.normal(size=(60, 3, 12)), coords, ("time", "lat", "lon"))
    model = cgp.fit(band, method="lasso_var", lags=1, lambda1=0.2)
    assert "times too tall" in plot.flow_map(model).get_ylabel()
    assert "4.9999" not in str(cgp.summary(model))
