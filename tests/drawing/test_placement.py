import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.drawing.placement import Placement

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_nodes_are_placed_by_what_is_known_of_them(model, rng):
    assert Placement.of(model, 0.05).kind == "communities"
    lat = np.append(np.nan, np.arange(11.0) // 2)
    mapped = Placement.of(model.assign_coords(lat=("node", lat), lon=("node", 2 * lat)), 0.05)
    assert (mapped.kind, mapped.axes, mapped.cell) == ("map", ("lon", "lat"), None)
    np.testing.assert_allclose(mapped.points[:, 1], lat, atol=0.1)
    assert len(np.unique(mapped.points[1:], axis=0)) == 11  # Two at one place are set apart.
    coords = {"depth": [0.0, 10.0], "distance": [1.0, 2.0, 3.0]}
    field = xr.DataArray(rng.standard_normal((99, 2, 3)), coords, ("time", *coords))
    section = Placement.of(cgp.fit(field, lags=1), 0.05)
    assert (section.kind, section.axes) == ("plane", ("distance", "depth"))
    assert (*section.cell, section.aspect) == (1.0, 10.0, 0.1)
