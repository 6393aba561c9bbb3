import numpy as np
import pytest

import dask_cgp as cgp
from tests.panels import understood

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize(
    ("attrs", "start", "words"),
    [
        ({"units": "months since 1960-01-01"}, 0, "1960-01-01 to 1993-04-01, in steps of 1 month"),
        ({"units": "months since 1960-01-01", "calendar": "360"}, 0.5, "1960-01-16 to 1993-04-16"),
        ({"units": "years since 1601-7-1"}, 0, "1601-07-01 to 2000-07-01, in steps of 1 year"),
        ({"units": "days since 2001-01-01", "calendar": "noleap"}, 0, "2001-01-01 to 2002-02-04"),
    ],
)
def test_calendars(data, tmp_path, suffix, attrs, start, words):
    data = data.assign_coords(time=("time", start + np.arange(400.0), attrs))
    (data.to_zarr if suffix == "zarr" else data.to_netcdf)(tmp_path / "x")
    assert words in understood(tmp_path / "x")[0].in_words


def test_times_that_cannot_be_decoded_are_refused_by_cause(data, tmp_path):
    data.assign_coords(time=("time", range(400), {"units": "ages since long"})).to_zarr(
        tmp_path / "x"
    )
    with pytest.raises(cgp.InputError, match=r"ages since long.*decode_times=False"):
        cgp.fit(tmp_path / "x")
