import pytest

import dask_cgp as cgp
from tests.option_sets import FIXED, LASSO


@pytest.fixture
def expected(data):
    return cgp.fit(data, **FIXED)


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "x").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "x"

    return file


@pytest.fixture
def saved(model, tmp_path):
    cgp.save(model, tmp_path / "result.zarr")
    return tmp_path / "result.zarr"


@pytest.fixture
def lasso(data):
    return cgp.fit(data, **LASSO)
