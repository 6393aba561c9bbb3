"""Runs, shared names and legends in a wide table."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.io.tables.layouts import BARE
from tests.panels import NODES, PANEL, STEPS, assert_is_the_panel, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
ROWS = np.arange(STEPS)
DIARY = pd.concat(
    [pd.DataFrame({"subjno": ROWS // 40 + 1, "dayno": ROWS // 10 % 4, "beep": ROWS % 10}), BARE],
    axis=1,
)


def question(data, **options):
    with pytest.raises(cgp.InputError) as error:
        understood(data, **options)
    return str(error.value)


@pytest.mark.parametrize("columns", [DIARY.columns, DIARY.columns.drop("beep")])
def test_each_way_out_of_the_question_about_runs_works(given, columns):
    asked = question(data := given(DIARY[columns]))
    assert re.findall(r"(\w+)=", asked) == ["trial", "time", "variable"]
    for trial in (re.search("trial='(.*?)'", asked)[1], ["subjno", "dayno"]):
        panel, _ = understood(data, trial=trial)
        assert_is_the_panel(panel, runs=12)
        assert ("from 'beep'" in panel.in_words) == ("beep" in columns)
    assert_is_the_panel(understood(data, variable=NODES)[0])
    if "beep" in columns:
        assert_is_the_panel(understood(data, time=["subjno", "dayno", "beep"])[0])
        assert_is_the_panel(understood(data, trial="subjno", time="dayno,beep")[0], runs=3)


def test_runs_of_two_columns_are_found_where_time_starts_again(given):
    panel, said = understood(given(DIARY.rename(columns={"beep": "time"})))
    assert_is_the_panel(panel, runs=12)
    assert "starts again with each 'subjno', 'dayno'" in said


def test_subjects_with_times_of_their_own_are_asked_about(given):
    times = pd.Timestamp("2024") + pd.to_timedelta(60 * (ROWS % 40) + 7 * (ROWS // 40), "min")
    table = given(BARE.assign(at=times, who=ROWS // 40 + 11))
    assert "trial='who'" in question(table)
    assert_is_the_panel(understood(table, trial="who")[0], runs=3)


def test_a_long_table_may_have_runs_of_two_columns(given):
    table = DIARY.melt(["subjno", "dayno", "beep"], var_name="item")
    panel, _ = understood(given(table), trial=["subjno", "dayno"], time="beep")
    assert_is_the_panel(panel, runs=12)


def test_the_row_names_of_r_are_not_time(file):
    def written(frame):
        return file(frame.set_axis(np.r_[1:61, 71:131]).to_csv(index_label=False))

    assert "trial='subjno,dayno'" in question(written(DIARY))
    panel, _ = understood(written(DIARY), trial="subjno,dayno")
    assert "from 'beep'" in panel.in_words
    panel, said = understood(written(BARE))
    assert_is_the_panel(panel)
    time = re.search("time='(.*?)'", said)[1]
    assert_is_the_panel(understood(written(BARE), time=time)[0], runs=2)


def test_ratings_in_runs_are_not_time(given, rng):
    ratings = pd.DataFrame(rng.integers(0, 101, (300, 3)), columns=list("abc"))
    panel, _ = understood(given(ratings.assign(person=np.arange(300) // 50)), trial="person")
    np.testing.assert_array_equal(panel.series.values, ratings)
    assert len(panel.series.runs) == 6


@pytest.mark.parametrize("option", ["trial", "node"])
def test_labels_that_are_numbers_stay_text_in_a_long_file(file, rng, option):
    labels, steps = np.repeat(["007", "7", "12"], 600), np.tile(np.arange(600), 3)
    table = pd.DataFrame({"who": labels, "time": steps, "a": rng.random(1800)})
    table = table.assign(b=rng.random(1800)) if option == "trial" else table
    array = understood(file(table.to_csv(index=False)), **{option: "who"})[0].parts[0].original
    assert pd.unique(array[option].values).tolist() == ["007", "7", "12"]


def test_a_shared_name_matters_only_among_the_series(file):
    table = pd.concat([BARE, 2 * BARE[["Ash", "Ash"]].set_axis(["note", "note"], axis=1)], axis=1)
    asked = question(path := file(table.to_csv(index=False)))
    assert "share a name: 'note'" in asked
    assert_is_the_panel(understood(path, variable=",".join(NODES))[0])
    by_place, both = re.search(r"as '(column \d)'", asked)[1], ["column 5", "column 6"]
    assert understood(path, variable=both)[0].names(slice(None)) == both
    assert understood(path, variable=["Ash", by_place])[0].names(slice(None)) == ["Ash", "note"]
    assert "share a name" in question(path, variable=["Ash", "note"])


def test_dimensions_of_runs_are_stacked_first():
    cube = xr.DataArray(PANEL.to_numpy().reshape(2, 3, 20, 4), dims=("who", "day", "time", "node"))
    cube = cube.assign_coords(node=NODES)
    assert "data.stack(trial=['who', 'day'])" in question(cube, trial=["who", "day"])
    assert_is_the_panel(understood(cube.stack(trial=["who", "day"]))[0], runs=6)


LEGENDS = {
    "flags": [
        ["Special value"],
        [":", "not available"],
        ["Available flags:"],
        ["p", "provisional"],
    ],
    "codes": [["Code", "Meaning", "Since"], [1, "estimated", 2001], [2, "revised", 2005]],
    "footnotes": [["Notes"], [1, "Up to 1990, the west only"], [2, "Revised"]],
    "source": [["Source", "The office"], ["Updated", "2024-01-31"], ["Base", 2015]],
    "variables": [
        ["Name", "Meaning", "Unit", "From", "Code"],
        *([n, "x", "t", 1990, 3] for n in NODES),
    ],
}


@pytest.mark.parametrize("gap", [1, 3])
@pytest.mark.parametrize("layout", ["dated", "years", "across", "bare"])
@pytest.mark.parametrize("legend", LEGENDS)
def test_a_legend_below_a_workbooks_table_blocks_nothing(file, legend, layout, gap):
    years = PANEL.set_axis(pd.RangeIndex(1900, 1900 + STEPS, name="Year"))
    table = {"dated": PANEL, "years": years, "across": years.T.rename_axis("Land"), "bare": BARE}
    with pd.ExcelWriter(content := io.BytesIO()) as book:
        table[layout].to_excel(book, startrow=2, index=layout != "bare")
        for row in [[""]] * gap + LEGENDS[legend]:
            book.sheets["Sheet1"].append(row)
    panel, said = understood(file(content.getvalue()))
    assert_is_the_panel(panel)
    assert "below the data" in said
    assert "header=" not in said


def test_years_across_may_each_have_a_column_of_flags(file):
    rows = [["TIME", *(cell for year in range(1900, 1900 + STEPS) for cell in (year, ""))], ["GEO"]]
    rows += [[name, *(cell for value in PANEL[name] for cell in (value, "p"))] for name in NODES]
    text = "\n".join(",".join(map(str, row)) for row in rows)
    assert_is_the_panel(understood(file(text))[0])


def test_a_column_may_be_mostly_a_declared_mark(file):
    table = BARE.assign(waves=BARE["Ash"].where(ROWS % 6 == 0))
    path = file(table.to_csv(index=False, na_rep="MM"))
    np.testing.assert_array_equal(understood(path, na_values="MM")[0].series.values, table)


def test_a_column_named_like_labels_may_be_empty():
    assert understood(BARE.assign(id=np.nan))[0].series.steps == STEPS
