import pytest

import dask_cgp as cgp
from tests.job_files import job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


@pytest.mark.usefixtures("recwarn")
def test_an_append_that_moves_the_labels_is_warned_of(data, tmp_path):
    data[:300].to_zarr(tmp_path / "x", zarr_format=2)
    assert not cgp.run(job(tmp_path))["notes"]
    data[300:, [1, 0, *range(2, 12)]].to_zarr(tmp_path / "x", append_dim="time")
    (note,) = cgp.run(job(tmp_path))["notes"]
    assert "(b, a)" in note
    assert "earlier data now carry other names" in note
