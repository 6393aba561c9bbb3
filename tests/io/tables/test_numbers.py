import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.io.tables.numbers import NumberFormat
from tests.io.tables.savings import FRAME, TEXT

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-", "#DIV/0!", "NULL"])
def test_missing_marks(read, mark):
    array = read(TEXT.replace(str(FRAME.iat[0, 1]), mark))
    assert np.argwhere(array.isnull().values).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        *[("125 b", 125), ("1,250.5 ep", 1250.5), ("7*", 7), ("7 (p)", 7), (": c", np.nan)],
        *[("<1", 0.5), ("< 0.2", 0.1), (">100", 100), ("<1%", 0.005), ("n/e", np.nan)],
        *[("5 k", None), ("5 m", None), ("5 bn", None), ("5b", None), ("<b", None), ("b", None)],
    ],
)
def test_flags_and_bounds(cell, number):
    np.testing.assert_equal(NumberFormat().read(cell), number)


@pytest.mark.parametrize("row", [3, 1400])
def test_a_flag_or_a_bound_is_told_if_its_column_is_used(read, rng, row):
    table = pd.DataFrame(rng.random((1500, 3)).round(3), columns=list("abc")).astype(object)
    table.loc[row, ["b", "c"]] = "125 b", "<1"
    with pytest.warns(cgp.FitWarning, match=f"'b', 'c' of .* line {row + 2} holds '125 b'"):
        assert read(table.to_csv(index=False))[row, 1:].values.tolist() == [125, 0.5]
    assert np.isnan(read(table.to_csv(index=False), variable="a,c", na_values="<1")[row, 1])
