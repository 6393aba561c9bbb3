import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.io.tables import scan_cells, text
from tests.panels import PANEL, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")

FAULTS = ["", ",,,,", "Total,1,2,3,4", "# note", "2030-01-01,1,2", "2030-01-01,1,2,3,4,5"]
FAULTS += [
    f"2030-01-01,1,2,3,{cell}" for cell in ("", "M", "nA", '"1,5"', "1.234", '"4\n"', "True")
]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("decimal", ".,")
def test_pandas_reads_a_block_as_the_rows_are_read(file, fault, decimal, monkeypatch):
    lines = PANEL.to_csv(sep=";" if decimal == "," else ",", decimal=decimal).splitlines()
    lines.insert(100, fault.replace(",", ";").replace("1;5", "1,5") if decimal == "," else fault)
    monkeypatch.setattr("dask_cgp.io.tables.header.SAMPLES", [(30, np.inf)])
    monkeypatch.setattr(text, "BLOCK", 500)
    monkeypatch.setattr(scan_cells, "CHUNK_CELLS", 20)
    taken, take = [], scan_cells._Scanner.take_block
    monkeypatch.setattr(
        scan_cells._Scanner, "take_block", lambda *given: taken.append(take(*given)) or taken[-1]
    )

    def outcome():
        try:
            panel, said = understood(file("\n".join(lines)), na_values="M")
        except cgp.InputError as error:
            return str(error)
        return panel.series.values, said, "m" in panel.marks_met([])

    fast = outcome()
    assert any(taken)
    monkeypatch.setattr(scan_cells, "MOST_COLUMNS_FOR_PANDAS", 0)
    np.testing.assert_equal(fast, outcome())
