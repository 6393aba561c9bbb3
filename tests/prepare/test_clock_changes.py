import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.panels import PANEL, STEPS, assert_is_the_panel, local, long, understood


def days_reversed(frame):
    return pd.concat([day for _, day in frame.groupby(frame.index.date)][::-1])


@pytest.mark.parametrize(
    "times",
    [
        local("2021-03-26"),
        local("2021-10-29"),
        local("2021-10-30 12:00", freq="15min"),
        local("2021-03-12", "America/New_York") + pd.Timedelta("1h"),
        local("2021-04-03", "Australia/Sydney", "30min"),
    ],
)
@pytest.mark.parametrize(
    "arrange",
    [lambda f: f, lambda f: f[::-1], days_reversed, long, lambda f: long(f[::-1])],
)
def test_clock_changes_are_undone_in_any_order(times, arrange, tmp_path):
    frame = arrange(PANEL.set_axis(times))
    with warnings.catch_warnings(action="ignore"):
        cgp.convert(frame, tmp_path / "z")
    for data in (frame, tmp_path / "z")[: 1 if "Land" in frame else 2]:
        panel, _ = understood(data)
        assert_is_the_panel(panel)
        assert "1 clock change undone" in panel.in_words


def test_a_lost_hour_is_a_gap_unless_a_local_clock_skipped_it(tmp_path):
    skipped = PANEL.set_axis(local("2021-03-26"))
    skipped.tz_localize("UTC").to_csv(tmp_path / "utc.csv")
    skipped.rename_axis("time (UTC)").to_csv(tmp_path / "named.csv")
    xr.DataArray(skipped, dims=("time", "node"), name="x").to_netcdf(tmp_path / "cf.nc")
    with pytest.warns(cgp.FitWarning, match="1 gap"):
        cgp.convert(tmp_path / "utc.csv", tmp_path / "z")
    ordinary_sunday = pd.date_range("2021-04-15", periods=STEPS + 1, freq="h").delete(74)
    for data in (
        *tmp_path.iterdir(),
        skipped.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        PANEL.set_axis(ordinary_sunday),
    ):
        panel, said = understood(data)
        assert_is_the_panel(panel, runs=2)
        assert "1 gap" in said


def test_a_clock_that_changed_in_only_one_spring_did_not():
    hours = pd.date_range("2020-03-01", "2021-04-20", freq="h").drop(["2021-03-28 02:00"])
    assert "1 gap" in understood(pd.DataFrame(np.ones((len(hours), 2)), hours))[1]
