import pytest

from dask_cgp.io.sources import open_arrays
from dask_cgp.io.tables import scan_cells, spool
from dask_cgp.options import ReadOptions


@pytest.fixture(params=["csv", "frame"])
def given(request, tmp_path):
    """Hand a frame over as it is, or as a file."""

    def given(frame):
        frame.to_csv(tmp_path / "x.csv", index=False)
        return frame if request.param == "frame" else tmp_path / "x.csv"

    return given


@pytest.fixture
def read(tmp_path, monkeypatch):
    for module in (spool, scan_cells):
        monkeypatch.setattr(module, "CHUNK_CELLS", 100)

    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return open_arrays(tmp_path / "table", ReadOptions(**options))[0]

    return read
