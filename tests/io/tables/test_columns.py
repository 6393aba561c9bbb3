import numpy as np
import pytest

from tests.io.tables.layouts import BARE
from tests.panels import PANEL, assert_is_the_panel, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize("name", ["T", "t", "RUN", "ID", "day", "month", "index"])
@pytest.mark.parametrize("dated", [True, False])
def test_whole_numbers_under_a_roles_name_are_still_a_series(given, name, dated):
    frame = PANEL.round().astype(int).rename(columns={"Ash": name}).reset_index(drop=not dated)
    panel, said = understood(given(frame))
    np.testing.assert_array_equal(panel.series.values, PANEL.round())
    assert (panel.run_count, said) == (1, "")


def test_a_saved_index_that_skips_or_restarts(file):
    for index, runs in ((np.r_[:50, 55:125], 2), (np.r_[:50, :70], 2), (np.r_[:120], 1)):
        assert_is_the_panel(understood(file(BARE.set_axis(index).to_csv()))[0], runs=runs)
