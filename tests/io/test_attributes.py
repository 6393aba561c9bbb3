import re

import pandas as pd
import pytest

import dask_cgp as cgp
from tests.io.tables.layouts import PLACES
from tests.io.tables.savings import NAMES
from tests.panels import NODES, PANEL, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_attributes_with_no_header_lose_no_node(file):
    path = file(pd.DataFrame(PLACES, NODES).to_csv(header=False))
    panel, said = understood(PANEL, attributes=path)
    assert panel.coords["column 2"].values.tolist() == PLACES["Lat"]
    assert "no header" in said


def test_names_and_places_survive_the_whole_trip(cli, data, tmp_path):
    data[:, :4].to_pandas().set_axis(NAMES, axis=1).to_csv(tmp_path / "x.csv")
    (tmp_path / "sites.csv").write_text("lat;code\n1,5;NA\n2;007\n3;Zürich\n4;=SUM(A1)\n", "utf-8")
    cli("convert", tmp_path / "x.csv", tmp_path / "x.zarr", "--attributes", tmp_path / "sites.csv")
    cli("fit", tmp_path / "x.zarr", tmp_path / "r", "--lags", 2, "--lambda1", 0)
    model = cgp.load(tmp_path / "r")
    assert model["lat"].to_series().to_dict() == dict(zip(NAMES, [4, 2, 1.5, 3], strict=True))
    assert {'"\'=SUM(A1)"', '"007"', '"NA"', '"Zürich"'} <= set(
        re.split("[,\n]", cli("edges", tmp_path / "r").stdout)
    )


@pytest.mark.parametrize("above", ["Our sites,,\n,,\n", "Site,Place,\n"])
def test_lines_above_the_header_are_passed_over(file, above):
    table = pd.DataFrame(PLACES, NODES).iloc[:, :2].rename_axis("node").to_csv()
    panel = understood(PANEL, attributes=file(above + table))[0]
    assert panel.coords["Lat"].values.tolist() == PLACES["Lat"]
