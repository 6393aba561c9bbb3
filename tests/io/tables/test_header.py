import re

import numpy as np
import pandas as pd
import pytest

from tests.io.tables.layouts import BARE, YEARLY
from tests.io.tables.savings import FRAME, NAMES
from tests.panels import NODES, PANEL, assert_is_the_panel, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize(
    "second",
    [
        PANEL[:9] * 2,
        YEARLY.iloc[:60, :2],
        pd.concat([BARE] * 3, axis=1, ignore_index=True).add_prefix("s"),
    ],
)
@pytest.mark.parametrize("rows", [20, 1000])
def test_several_tables_in_one_file(file, second, rows, monkeypatch):
    monkeypatch.setattr("dask_cgp.io.tables.header.SAMPLES", [(rows, np.inf)])
    path = file(f"Returns\n\n  Daily\n{PANEL.to_csv()}\n  Other\n{second.to_csv()}\nThe end\n")
    panel, said = understood(path)
    assert_is_the_panel(panel)
    (line,) = re.findall(r"header=(\d+)", said)
    np.testing.assert_array_equal(understood(path, header=int(line))[0].series.values, second)


@pytest.mark.parametrize("groups", [["Close"], ["Close", "Open"]])
@pytest.mark.parametrize("swap", [False, True])
def test_two_header_rows_in_a_workbook(file, tmp_path, groups, swap):
    frame = pd.concat({group: PANEL + n for n, group in enumerate(groups)}, axis=1)
    frame = frame.swaplevel(axis=1).sort_index(axis=1) if swap else frame
    frame.rename_axis(columns=["Price", "Ticker"]).to_excel(tmp_path / "x.xlsx")
    book, twin = understood(tmp_path / "x.xlsx")[0], understood(file(frame.to_csv()))[0]
    np.testing.assert_array_equal(book.series.values, frame)
    expected = NODES if len(groups) == 1 else list(map("/".join, frame))
    assert book.names(slice(None)) == twin.names(slice(None)) == expected


@pytest.mark.parametrize(
    ("content", "nodes"),
    [
        (FRAME.to_csv(header=False), [0, 1, 2, 3]),
        (FRAME.to_csv(header=False, index=False), [0, 1, 2, 3]),
        (FRAME.to_csv(index=False), NAMES),
        (FRAME.reset_index(drop=True).to_csv(), NAMES),
        (pd.DataFrame(FRAME.values).to_csv(), list("0123")),
        (
            pd.DataFrame(FRAME.values, columns=[41, 7, 1003, 5]).to_csv(index=False),
            ["41", "7", "1003", "5"],
        ),
        (pd.DataFrame(FRAME.values).to_string(header=False, index=False), [0, 1, 2, 3]),
    ],
)
def test_no_header_or_no_time(read, content, nodes):
    array = read(content)
    np.testing.assert_allclose(array, FRAME)
    assert array["node"].values.tolist() == nodes
