import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from tests.io.tables.layouts import BARE
from tests.panels import NODES, STEPS, assert_is_the_panel, long, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def timed(freq, start="2021-03-30 22:00", **spellings):
    times = pd.date_range(start, periods=STEPS, freq=freq)
    parts = pd.DataFrame({name: times.strftime(form) for name, form in spellings.items()})
    parts = parts.apply(lambda own: own.astype(int) if own.str.isdecimal().all() else own)
    return pd.concat([parts, BARE], axis=1), times


BUOY = {"#YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}
PARTS = {
    "a buoy": timed("10min", **BUOY),
    "an hourly buoy": timed("h", "2021-03-30 22:50", **BUOY),
    "any names": timed("10min", aasta="%Y", kuu="%m", paev="%d", tund="%H", minut="%M"),
    "two digits": timed("D", "1999-11-01", YY="%y", MM="%m", DD="%d"),
    "the day first": timed("D", "2021-03-01", day="%d", month="%m", year="%Y"),
    "months by name": timed("MS", "2001-01-01", Year="%Y", Month="%b"),
    "the day of the year": timed("h", YEAR="%Y", DOY="%j", HR="%H"),
    "weeks": timed("W-MON", "2019-12-30", year="%G", week="%V"),
    "a date, then hours and minutes": timed("15min", date="%Y-%m-%d", hour="%H", minute="%M"),
    "a compact date, then hours": timed("15min", date="%Y%m%d", hh="%H", mm="%M"),
    "parts, then a clock": timed("15min", year="%Y", month="%m", day="%d", at="%H:%M"),
    "parts, then 1830": timed("15min", year="%Y", month="%m", day="%d", time="%H%M"),
}


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("name", PARTS)
def test_the_parts_of_time_are_joined(given, name, order):
    table, times = PARTS[name]
    data = given(table[::order].reset_index(drop=True))
    for time in (None, [column for column in table if column not in NODES]):
        panel, _ = understood(data, time=time)
        assert_is_the_panel(panel)
        np.testing.assert_array_equal(np.sort(panel.parts[0].original["time"]), times)


def test_weeks_may_start_on_sunday(given):
    """That gives 2014 a 53rd week, which by ISO's count is the first of 2015."""
    wednesdays = pd.date_range("2014-01-01", periods=STEPS, freq="7D")
    weeks = BARE.assign(YEAR=wednesdays.year, WEEK=(wednesdays.day_of_year - 1) // 7 + 1)
    panel, _ = understood(given(long(weeks.set_index(["YEAR", "WEEK"]))))
    assert_is_the_panel(panel)
    assert "from 2013-12-29" in panel.in_words


def test_series_of_whole_numbers_are_no_parts_of_time(given, rng):
    table = PARTS["the day first"][0].iloc[:, 2::-1]
    counts = pd.DataFrame(rng.integers(1, 12, (STEPS, 3)), columns=["mm", "b", "min"])
    for names in (["year", "month", "day"], ["aasta", "kuu", "paev"]):
        panel, _ = understood(given(pd.concat([table.set_axis(names, axis=1), counts], axis=1)))
        assert panel.names(slice(None)) == ["mm", "b", "min"]
        assert "steps of 1 day" in panel.in_words


@pytest.mark.parametrize("time", [["block", "beat"], "block,beat"])
def test_a_list_joins_counters(given, time):
    block, beat = np.divmod(np.arange(STEPS), 8)
    table = BARE.assign(beat=5 * beat + 10, block=block + 1).sample(frac=1, random_state=0)
    assert_is_the_panel(understood(given(table), time=time)[0])
    with pytest.raises(cgp.InputError, match="Cannot join"):
        understood(given(table), time=["block", "Ash"])


def test_a_model_remembers_its_lists(tmp_path):
    steps = np.arange(STEPS)
    table = BARE.assign(who=steps // 60, visit=steps // 30 % 2, block=steps // 5, beat=steps % 5)
    model = cgp.fit(table, trial=["who", "visit"], time=["block", "beat"], lags=1)
    cgp.save(model, tmp_path / "model")
    predicted = cgp.predict(cgp.load(tmp_path / "model"), table)
    assert np.flatnonzero(predicted["Ash"].isna()).tolist() == [0, 30, 60, 90]
