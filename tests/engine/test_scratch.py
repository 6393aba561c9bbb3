import dask
import pytest

import dask_cgp as cgp
from dask_cgp.engine.scratch import Scratch

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def test_a_scratch_folder_is_made_or_refused_by_name(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path / "not/yet")}):
        assert Scratch().path.startswith(str(tmp_path / "not/yet"))
    (tmp_path / "file").touch()
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "file/x")}),
        pytest.raises(cgp.InputError, match="DASK_TEMPORARY_DIRECTORY"),
    ):
        Scratch()
