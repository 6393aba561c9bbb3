import numpy as np
import pytest

from tests.io.tables.savings import FRAME, TEXT

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-", "#DIV/0!", "NULL"])
def test_missing_marks(read, mark):
    array = read(TEXT.replace(str(FRAME.iat[0, 1]), mark))
    assert np.argwhere(array.isnull().values).tolist() == [[0, 1]]
