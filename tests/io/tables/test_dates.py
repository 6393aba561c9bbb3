import pandas as pd
import pytest

import dask_cgp as cgp
from tests.io.tables.savings import FRAME, assert_is_the_frame

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_day_and_month_are_told_by_spacing_or_asked_for(read):
    monthly = FRAME.set_axis(pd.date_range("1959", periods=70, freq="MS", name="date"))
    for form in ("%m/%d/%y", "%d/%m/%Y", "%YM%m", "%b %Y"):
        assert_is_the_frame(read(monthly.to_csv(date_format=form)), monthly)
    short = FRAME[:12].to_csv(date_format="%d/%m/%Y")
    with pytest.raises(cgp.InputError, match="date_order"):
        read(short)
    assert_is_the_frame(read(short, date_order="dmy"), FRAME[:12])
