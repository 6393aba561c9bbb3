"""A plain DataFrame skips the scan that other tables need, and must come out the same."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.io.tables import reading
from dask_cgp.io.tables.scan_frames import plain_frame
from dask_cgp.options import ReadOptions

STEPS = 40
DAYS = pd.date_range("2021-03-10", periods=STEPS)  # The clocks change on the 14th in New York.
INDEXES = {
    "dates": DAYS,
    "named dates": DAYS.rename("when"),
    "seconds": DAYS.as_unit("s"),
    "time zone": DAYS.tz_localize("America/New_York"),
    "unsorted": DAYS[np.random.default_rng(0).permutation(STEPS)],
    "row numbers": pd.RangeIndex(STEPS),
}
COLUMNS = {
    "text": pd.Index(["a", "b", "c"]),
    "integers": pd.Index([7, 0, 3]),
    "range": pd.RangeIndex(3),
    "mixed": pd.Index([1, "b", 2.5]),
    "tuples": pd.Index([("a", 1), ("a", 2), ("b", 1)], tupleize_cols=False),
    "levels": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
}
DTYPES = {"floats": (float, float, "float32"), "whole": (bool, int, "uint8")}


def frame_of(index, columns="text", dtypes="floats"):
    values = np.random.default_rng(1).uniform(0, 3, (STEPS, 3)).round(1)
    frame = pd.DataFrame(values, index).astype(dict(enumerate(DTYPES[dtypes])))
    return frame.set_axis(COLUMNS[columns], axis=1)


def both_ways(monkeypatch, work):
    fast = work()
    monkeypatch.setattr(reading, "plain_frame", lambda *_: None)
    return fast, work()


@pytest.mark.filterwarnings("ignore:.*sorted:dask_cgp.FitWarning")
@pytest.mark.parametrize(
    ("columns", "dtypes"), [*((columns, "floats") for columns in COLUMNS), ("text", "whole")]
)
@pytest.mark.parametrize("index", INDEXES)
def test_a_plain_frame_is_read_and_predicted_as_any_other(index, columns, dtypes, monkeypatch):
    frame, options = frame_of(INDEXES[index], columns, dtypes), ReadOptions()
    # With no dates, whole numbers could be time or labels, and need the closer look.
    assert (plain_frame(frame, options) is None) == ((index, dtypes) == ("row numbers", "whole"))
    fast, general = both_ways(monkeypatch, lambda: reading.read_table(frame, options))
    xr.testing.assert_identical(fast.to_array(), general.to_array())
    assert fast.coords.coords.dtypes == general.coords.coords.dtypes
    np.testing.assert_equal((fast.columns, fast.places()), (general.columns, general.places()))

    monkeypatch.undo()
    model = cgp.fit(frame, lags=2, method="lasso_var", lambda1=0.1)
    fast, general = both_ways(monkeypatch, lambda: cgp.predict(model, frame))
    pd.testing.assert_frame_equal(fast, general, check_exact=True)
    pd.testing.assert_index_equal(fast.index, frame.index)
    pd.testing.assert_index_equal(fast.columns, frame.columns)
    assert fast.sort_index().isna().any(axis=1).tolist() == [True] * 2 + [False] * (STEPS - 2)


@pytest.mark.parametrize(
    "frame",
    [
        frame_of(DAYS.rename("run")),
        frame_of(DAYS.rename("a")),
        frame_of(DAYS.insert(0, pd.NaT)[:-1]),
        frame_of(DAYS).rename(columns={"a": "trial"}),
        frame_of(DAYS.rename("when")).set_axis(pd.Index(["a", pd.NA, "c"], dtype=object), axis=1),
        frame_of(DAYS).set_axis(pd.Index(["a", None, "c"], dtype=object), axis=1),
        frame_of(DAYS).set_axis(["a", "a", "c"], axis=1),
        frame_of(DAYS).set_axis(DAYS[:3], axis=1),
        frame_of(DAYS).astype("Float64"),
        frame_of(pd.RangeIndex(STEPS, name="step")),
        frame_of(pd.RangeIndex(STEPS)).rename(columns={"a": "t"}),
    ],
)
def test_a_doubtful_frame_meets_the_same_end(frame, monkeypatch):
    def outcome():
        try:
            return reading.read_table(frame, ReadOptions()).to_array()
        except cgp.InputError as error:
            return xr.DataArray(str(error))

    xr.testing.assert_identical(*both_ways(monkeypatch, outcome))


def test_converting_leaves_the_frame_alone(tmp_path):
    frame = frame_of(DAYS).astype(float).copy()
    before = frame.copy()
    stored = cgp.convert(frame, tmp_path / "x.zarr", na_values=frame.iat[0, 0])
    assert stored[0, 0].isnull()
    pd.testing.assert_frame_equal(frame, before)
