import pytest

from tests.io.tables.layouts import BARE, YEARLY, across
from tests.panels import NODES, PANEL, YEARS, assert_is_the_panel, long, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")

TOWNS = {"Ash": "Mill/North", "Birch": "Ford/North", "Cedar": "Mill/South", "Dale": "Ford/South"}
IDS = dict(zip(NODES, [1001, 1003, 6037, 48201], strict=True))


def with_towns(frame):
    parts = frame.pop("Land").map(TOWNS).str.split("/", expand=True)
    return frame.assign(town=parts[0], province=parts[1])


@pytest.mark.parametrize(
    ("table", "nodes"),
    [
        (with_towns(long()), TOWNS.values()),
        (with_towns(across(PANEL.index, Land=NODES)), TOWNS.values()),
        (long(YEARLY.rename(columns=IDS), "fips"), IDS.values()),
        (long(PANEL.rename(columns=IDS), "x").sort_values("date"), IDS.values()),
        (across(YEARS, fips=IDS.values()), IDS.values()),
        (BARE.rename(columns={"Ash": "T"}), ["T", *NODES[1:]]),
        (BARE.rename(columns={"Ash": "day", "Birch": "year"}), ["day", "year", *NODES[2:]]),
        (
            PANEL.set_axis(["RUN", "b", "ID", "index"], axis=1).reset_index(),
            "RUN b ID index".split(),
        ),
    ],
)
def test_names_of_nodes(given, table, nodes):
    data = given(table)
    as_given = list(nodes) if data is table else list(map(str, nodes))
    assert_is_the_panel(understood(data)[0], as_given)


def test_a_number_that_heads_blocks_of_several_series_marks_runs(given):
    frame = BARE.assign(subject=BARE.index // 40 + 1, step=BARE.index % 40)
    panel, said = understood(given(frame))
    assert_is_the_panel(panel, runs=3)
    assert "node= and variable=" in said
