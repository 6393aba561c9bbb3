import pandas as pd
import pytest

import dask_cgp as cgp
from tests.io.tables.layouts import BARE, PLACES, across
from tests.panels import EDGES, NODES, PANEL, STEPS, YEARS, assert_is_the_panel, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_leading_columns_are_facts_and_an_empty_row_is_an_excluded_node(file):
    table = across(YEARS, Land=NODES, Code=list("ABCD"), **PLACES)
    rows = table.to_csv(index=False, lineterminator=",\n") + "Nowhere,N" + "," * (STEPS + 3)
    with pytest.warns(cgp.FitWarning, match="Set aside 1 node .Nowhere"):
        model = cgp.fit(file(f'"Source","Made up",\n\n"Updated","2024-01-31",\n\n{rows}'), lags=1)
    edges = cgp.edges(model, fdr=0.05)
    assert set(zip(edges["source"], edges["target"], strict=True)) == EDGES
    assert model["Lat"].values[:4].tolist() == PLACES["Lat"]


def test_a_total_row_is_no_node_and_an_empty_first_row_is_one(file):
    header, *rows = across(YEARS, Land=NODES, Code=list("ABCD")).to_csv(index=False).splitlines()
    lines = [header, "Nowhere,N" + "," * STEPS, *rows, "Total," + ",1" * STEPS]
    panel, said = understood(file("\n".join(lines)))
    assert panel.names(slice(None)) == ["Nowhere", *NODES]
    assert "'Total'" in said


def test_numbered_columns_of_named_steps_stay_nodes():
    frame = pd.DataFrame(PANEL.to_numpy(), [f"sample {n:x}" for n in range(STEPS)])
    assert_is_the_panel(understood(frame)[0], range(4))
    sensors = BARE.set_axis([2001, 2002, 2003, 2004], axis=1)
    assert_is_the_panel(understood(sensors)[0], list(sensors))
