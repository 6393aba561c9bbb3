import numpy as np
import pytest

import dask_cgp as cgp
from tests.io.tables.layouts import written
from tests.panels import NODES, PANEL, assert_is_the_panel, long, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def station_files(**options):
    return {f"{node}.csv": PANEL[node].rename("value").to_csv(**options).encode() for node in NODES}


@pytest.mark.parametrize("kind", ["folder", "glob", "zip", "tar"])
def test_a_file_per_node(tmp_path, kind):
    others = {"README.md": b"Flows", ".hidden": b"\0", "stations.csv": b"name,lat\nAsh,1\nDale,2"}
    panel, said = understood(written(tmp_path, station_files() | others, kind))
    assert_is_the_panel(panel)
    assert all((name in said) == (kind != "glob") for name in ("README.md", "stations.csv"))
    assert [path.name for path in tmp_path.iterdir()] == ["all"]


@pytest.mark.parametrize(
    "files",
    [
        station_files(index=False),
        {f"{n}/flow.csv": PANEL[n].rename("value").to_csv().encode() for n in NODES},
        {f"{n}.csv": PANEL[n].to_csv().encode() for n in NODES},
        {
            f"{n}.csv": PANEL[[n]].assign(lat=len(n)).rename(columns={n: "v"}).to_csv().encode()
            for n in NODES
        },
        {f"{n}.parquet": PANEL[n].to_frame("value").to_parquet() for n in NODES},
        {f"{n}.parquet": long(PANEL[[n]]).to_parquet(index=False) for n in NODES},
        {"a.csv": PANEL[NODES[:2]].to_csv().encode(), "b.csv": PANEL[NODES[2:]].to_csv().encode()},
        {f"{m}.csv": own.to_csv().encode() for m, own in PANEL.groupby(PANEL.index.month_name())},
        {f"{m}.csv": long(own).to_csv().encode() for m, own in PANEL.groupby(PANEL.index.month)},
    ],
)
def test_other_sets_of_files(tmp_path, files):
    assert_is_the_panel(understood(written(tmp_path, files))[0])


def test_files_are_joined_by_time_and_their_faults_are_named(tmp_path):
    files = station_files() | {"Ash.csv": PANEL["Ash"][:9:-1].to_csv().encode()}
    values = understood(folder := written(tmp_path, files))[0].series.values
    np.testing.assert_array_equal(values, PANEL.assign(Ash=PANEL["Ash"][10:]))
    with pytest.warns(cgp.FitWarning, match="share their times"):
        cgp.plan([folder / "Birch.csv", folder / "Dale.csv"])
    (folder / "Dale.csv").write_text("date,value\n2021-03-01,1\n2021-03-02,wet\n2021-03-03,2")
    with pytest.raises(cgp.InputError, match=r"Dale.csv.*line 3 holds 'wet'"):
        understood(folder)
    for node in NODES:
        PANEL[node].to_frame("flow").assign(level=PANEL["Ash"]).to_csv(folder / f"{node}.csv")
    with pytest.raises(cgp.InputError, match=r"flow, level.*variable="):
        understood(folder)
    assert_is_the_panel(understood(folder, variable="flow")[0])
