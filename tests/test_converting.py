import numpy as np
import pytest

import dask_cgp as cgp
from tests.io.tables.savings import FRAME, SAVINGS, assert_is_the_frame

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize("name", ["plain", "long, shuffled", "workbook"])
def test_convert_streams_into_chunks(tmp_path, monkeypatch, name):
    monkeypatch.setattr("dask_cgp.io.series_store.BLOCK_VALUES", 4 * 16)
    (tmp_path / "x").write_bytes(SAVINGS[name] if name == "workbook" else SAVINGS[name].encode())
    stored = cgp.convert(tmp_path / "x", tmp_path / "x.zarr", na_values=FRAME.iat[3, 2])
    assert stored.chunks[0] == (16, 16, 16, 16, 6)
    assert_is_the_frame(stored, FRAME.replace(FRAME.iat[3, 2], np.nan))
