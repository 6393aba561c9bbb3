"""The layouts that people download give the panel that they hold, or a question."""

import re

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.io.tables import header
from tests.io.tables.layouts import BARE, PLACES, YEARLY, across, written
from tests.panels import NODES, PANEL, STEPS, YEARS, assert_is_the_panel, long, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")

NUMBERED = ["007", "7", "101", "2020"]
RNG = np.random.default_rng(0)
HOURS = pd.date_range("2021-05-03", periods=STEPS, freq="h", name="time")


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


TABLES = {
    "dates across": across(PANEL.index.strftime("%m/%d/%y"), Region=NODES, **PLACES),
    "timestamps across": across(PANEL.index),
    "dates as R names them": across(PANEL.index.strftime("X%Y.%m.%d")),
    "compact dates across": across(PANEL.index.strftime("%Y%m%d")),
    "quarters across": across(pd.period_range("1990", periods=STEPS, freq="Q").astype(str)),
    "years across": across(YEARS, Land=NODES, Code=list("ABCD"), Unit="t"),
    "years across, newest first": across(YEARS[::-1], PANEL[::-1]),
    "years with a letter": across([f"Y{year}" for year in YEARS]),
    "years twice over": across([f"{year} [YR{year}]" for year in YEARS]),
    "years, then a total": across(YEARS).assign(Total=PANEL.sum().to_numpy()),
    "years, after a date of each row": across(
        YEARS, Land=NODES, Joined=["2004-05-01", "1973-01-01", "1995-01-01", "1958-01-01"]
    ),
    "years, after row numbers": across(YEARS, No=range(1, 5), Land=NODES),
    "numbers across": across(range(STEPS), gene=NODES),
    "minutes across": across([f"{2.5 * n}min" for n in range(STEPS)], gene=NODES),
    "days counted across": across([f"d_{n + 1}" for n in range(STEPS)], id=NODES),
    "long by node": long(YEARLY),
    "long, newest first": long(YEARLY[::-1]),
    "long by time": long(YEARLY).sort_values("Year"),
    "long, shuffled": shuffled(long(YEARLY)),
    "long, in German": long(YEARLY.rename_axis("Jahr"))[["Land", "Jahr", "Value"]],
    "long, in German and shuffled": shuffled(long(YEARLY.rename_axis("Jahr"))),
    "long, by plain numbers": long(BARE.rename_axis("k"))[["Land", "k", "Value"]],
    "long, years as text": long(YEARLY).assign(Year=lambda f: "Y" + f["Year"].astype(str)),
    "long, more labels": long(YEARLY).assign(Code=lambda f: f["Land"].str[:2], Unit="t"),
    "long, with flags": long().assign(flag=RNG.choice(["ok", "estimated"], 4 * STEPS)),
    "long, with row numbers": long(YEARLY).reset_index(names="No"),
    "long, in parts of dates": long()
    .assign(year=2021, month=lambda f: f["date"].dt.month, day=lambda f: f["date"].dt.day)
    .drop(columns="date"),
    "row counter": PANEL.reset_index().reset_index(names="No"),
    "parts beside dates": PANEL.assign(month=PANEL.index.month).reset_index(),
    "row counter and falling years": YEARLY[::-1].rename_axis("Jahr").reset_index().reset_index(),
    "year and quarter": BARE.assign(year=1990 + BARE.index // 4, quarter=BARE.index % 4 + 1),
    "year and its day": BARE.assign(YEAR=2021, DOY=BARE.index + 60),
    "date and hour": BARE.assign(Date=HOURS.date, Hour=HOURS.hour + 1),
    "date and dotted clock": BARE.assign(
        Date=HOURS.strftime("%Y/%m/%d"), Time=HOURS.strftime("%H.%M.%S")
    ),
    "compact date and clock": BARE.assign(
        Date=HOURS.strftime("%Y%m%d").astype(int), Time=100 * HOURS.hour
    ),
    "a clock past midnight": BARE.assign(clock=HOURS.strftime("%H:%M")),
    "serial dates": BARE.assign(date=44256 + BARE.index),
    "serial hours": BARE.assign(when=(44256 + BARE.index / 24).to_numpy().round(6)),
    **{
        f"times as {form}": BARE.assign(stamp=(HOURS + pd.Timedelta("30min")).strftime(form))
        for form in (
            "%Y%m%dT%H%M%S",
            "%Y%m%d:%H%M",
            "%Y-%m-%d_%H:%M:%S",
            "%Y-%m-%d %H.%M",
            "%Y.%m.%d. %H.%M.%S",
            "%Y-%m-%d %Hh%M",
            "%Y-%m-%d, %H:%M Uhr",
            "%Y-%m-%d %I.%M %p",
            "%Y年%m月%d日 %H時%M分",
            "%d %b %Y %H.%M",
            "%Y-%m-%d %H:%M CEST",
            "%Y-%m-%d %H:%M - %Y-%m-%d %H:59",
        )
    },
    **{
        f"times as the number {form}": BARE.assign(stamp=HOURS.strftime(form).astype(int))
        for form in ("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
    },
    "midnight as 24:00": BARE.assign(
        time=[f"{hour:%Y-%m-%d} {hour.hour + 1:02}:00" for hour in HOURS]
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_layouts(given, name):
    panel, said = understood(given(TABLES[name]))
    assert_is_the_panel(panel)
    assert "uneven" not in said
    assert "their order" not in panel.in_words
    assert ("30 to" in panel.in_words) == name.startswith("times as %")


@pytest.mark.parametrize(
    ("table", "option", "answer"),
    [
        (across([f"V{n}" for n in range(STEPS)]), "time_in=", {"time_in": "columns"}),
        (long().assign(Level=lambda f: 2 * f["Value"]), "variable=", {"variable": "Value"}),
        (
            pd.concat([across([f"gdp_{y}" for y in YEARS]), across(YEARS).iloc[:, 1:] * 2], axis=1),
            "variable=",
            {"variable": "gdp"},
        ),
        (
            shuffled(BARE.assign(time=RNG.uniform(1, 9, STEPS).cumsum())).reset_index(drop=True),
            "time=",
            {"time": "time"},
        ),
        (
            PANEL.reset_index()
            .assign(due=PANEL.index + pd.Timedelta("9D"))
            .rename(columns={"date": "made"}),
            "time=",
            {"time": "made"},
        ),
    ],
)
def test_what_the_data_leave_open_is_asked(given, table, option, answer):
    with pytest.raises(cgp.InputError, match=option):
        understood(given(table))
    assert_is_the_panel(understood(given(table), **answer)[0])


@pytest.mark.parametrize("frame", [PANEL.T, YEARLY.T, BARE.T, across(YEARS), long(YEARLY)])
def test_predictions_come_back_in_the_frames_own_layout(frame):
    model = cgp.fit(PANEL, lags=1, method="lasso_var", lambda1=0.1)
    predicted = cgp.predict(model, frame)
    pd.testing.assert_index_equal(predicted.columns, frame.columns)
    np.testing.assert_allclose(understood(predicted)[0].series.values, cgp.predict(model, PANEL))


@pytest.mark.parametrize(
    ("frame", "runs", "warning"),
    [
        (YEARLY.rename_axis(None)[::-1], 1, "sorted"),
        (BARE.set_axis(BARE.index[::-1]), 1, "sort_index"),
        (BARE.set_axis(RNG.permutation(STEPS)), 1, "sort_index"),
        (BARE.set_axis(np.r_[:50, :30, 2:42]), 3, "3 separate runs"),
        (BARE.set_axis(np.r_[:50, 55:125]), 2, "1 gap"),
        (BARE.set_axis(np.arange(7, 7 + 2 * STEPS, 2)), 1, "^$"),
        (PANEL.reset_index().set_axis(np.r_[:60, :60]), 1, "^$"),
    ],
)
def test_an_unnamed_index_is_honoured_or_warned_of(frame, runs, warning, tmp_path):
    frame.to_parquet(tmp_path / "x")
    for data in (frame, tmp_path / "x"):
        panel, said = understood(data)
        assert_is_the_panel(panel, runs=runs)
        assert re.search(warning, said)


def test_how_the_input_was_understood_is_said_in_one_line(cli, file, tmp_path):
    path = file(long().to_csv(index=False))
    line = (
        "time down the rows, from 'date': 120 steps, from 2021-03-01 to 2021-06-28, in steps of "
        "1 day; 4 nodes named by 'Land', with values from 'Value'"
    )
    assert line in cli("plan", path).stdout
    assert line in cli("convert", path, tmp_path / "z").stderr
    assert line in cli("fit", path, tmp_path / "r", "--lags", 1).stderr
    assert line in cli("info", tmp_path / "r").stdout


def random_layout(rng, folder):
    """Write the panel with a random choice of time, shape, order, extras and format."""
    pick = lambda *choices: choices[rng.integers(len(choices))]  # noqa: E731
    times = pick(
        YEARS.rename(pick("Year", "Jahr", "period")),
        pd.Index(np.arange(STEPS) * pick(1, 5), name=pick("t", "step", "k")),
        pd.Index(44256 + np.arange(STEPS), name="Date"),
        PANEL.index.strftime(pick("%Y-%m-%d", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y")),
        HOURS.strftime(pick("%Y%m%d%H%M%S", "%d.%m.%Y %H.%M", "%Y-%m-%dT%H:%MZ")).rename("when"),
    )
    names = pick(NODES, ["T", "RUN", "ID", "day"], ["A 1", "007", "NA", "Zürich"], NUMBERED)
    frame = PANEL.set_axis(times).set_axis(names, axis=1)[:: pick(1, 1, -1)]
    shape, kind = pick("wide", "long", "across", "files"), pick("csv", "csv", "parquet", "frame")
    text = pick({}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"quoting": 1})
    if shape == "files":
        files = {f"{n}.csv": frame[n].rename("value").to_csv(**text).encode() for n in names}
        return written(folder, files, pick("folder", "zip", "tar")), names, {}
    label = pick("Land", "station", "x")
    table, reading = (
        frame.reset_index(),
        {"node": label} if names == NUMBERED and shape != "wide" else {},
    )
    if shape == "long":
        table = long(frame, label)
        table = pick(table, table.sort_values(times.name, kind="stable"), shuffled(table))
        table = table.iloc[:, rng.permutation(3)]
    elif shape == "across":
        table = across(frame.index.astype(str), frame, **{label: names})
    if shape != "wide":
        for name, values in [("Unit", "t"), ("Lat", table[label].map(names.index) + 50.5)]:
            if pick(True, False):
                table.insert(0, name, values)
    if pick(True, False, False):
        table.insert(0, pick("No", "row"), np.arange(len(table)) + 1)
    if kind == "frame":
        return table, names, reading
    if kind == "parquet":
        table.to_parquet(folder / "x")
    else:
        content = table.to_csv(index=pick(False, False, True), **text)
        (folder / "x").write_text(pick("", "Made-up figures\n\n") + content, "utf-8")
    return folder / "x", names, reading


@pytest.mark.slow
@pytest.mark.parametrize("seeds", np.arange(200).reshape(4, -1), ids=lambda seeds: str(seeds[0]))
def test_any_combination_gives_the_same_graph_or_a_question(seeds, tmp_path, monkeypatch):
    options = {"lags": 1, "method": "lasso_var", "lambda1": 0.2, "tol": 1e-9}
    expected, asked = cgp.adjacency(cgp.fit(PANEL, **options)).toarray(), []
    for seed in seeds:
        (folder := tmp_path / str(seed)).mkdir()
        # Half of the files go on past the rows that are read one by one.
        monkeypatch.setattr(header, "SAMPLES", [(1000 if seed % 2 else 70, np.inf)])
        data, names, reading = random_layout(np.random.default_rng(seed), folder)
        try:
            model = cgp.fit(data, **options, **reading)
        except cgp.InputError as error:
            asked.append(str(error))
            continue
        assert sorted(model["node"].values) == sorted(names), seed
        order = model.indexes["node"].get_indexer(names)
        found = cgp.adjacency(model).toarray()[np.ix_(order, order)]
        np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=str(seed))
    assert all(re.search(r"\w=", question) for question in asked)
    assert len(asked) < 0.2 * len(seeds)
