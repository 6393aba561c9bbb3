"""Every kind of input gives the same model, and keeps its names and dates."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import dask_cgp as cgp
from jobs import datasets
from tests.option_sets import TIGHT_ONE_LAG
from tests.panels import FLAT, PANEL, assert_is_the_panel, long, understood
from tests.reference import assert_same_model

ARRAY = xr.DataArray(PANEL, dims=("date", "node"), name="x")
OBJECTS = {
    "polars": lambda: pl.from_pandas(FLAT),
    "polars, lazy and long": lambda: pl.from_pandas(long()).lazy(),
    "polars, of days": lambda: pl.from_pandas(FLAT).cast({"date": pl.Date}),
    "dask": lambda: dd.from_pandas(PANEL, npartitions=3),
    "dask, long": lambda: dd.from_pandas(long(), npartitions=3),
    "arrow": lambda: pa.table(FLAT),
    "arrow, with an index": lambda: pa.Table.from_pandas(PANEL),
    "arrow, as a stream": lambda: pa.table(FLAT).to_reader(50),
    "tree": lambda: xr.DataTree.from_dict({"a/b": ARRAY.to_dataset()}),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_objects_keep_names_and_dates(name):
    panel, said = understood(OBJECTS[name]())
    assert_is_the_panel(panel)
    assert "2021-03-01 to 2021-06-28" in panel.in_words
    assert not said
    model = cgp.fit(PANEL, **TIGHT_ONE_LAG)
    np.testing.assert_allclose(cgp.predict(model, OBJECTS[name]()), cgp.predict(model, PANEL))


def test_the_partitions_of_a_dask_frame_are_no_runs(tmp_path):
    PANEL.to_csv(tmp_path / "x.csv", index=False)
    assert_is_the_panel(understood(dd.read_csv(tmp_path / "x.csv", blocksize=900))[0])


def test_a_tree_of_several_groups_asks_which():
    tree = xr.DataTree.from_dict({"a": ARRAY.to_dataset(), "b": (2 * ARRAY).to_dataset()})
    with pytest.raises(cgp.InputError, match=r"a, b.*group="):
        understood(tree)
    assert_is_the_panel(understood(tree, group="a")[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        lambda data: data.to_dataset(),
        lambda data: data.values,
        lambda data: data.chunk(time=50).data,
        lambda data: data.to_pandas(),
        lambda data: data.to_pandas().reset_index(),
        lambda data: data.to_pandas().tz_localize("UTC").tz_convert("Asia/Tokyo"),
        lambda data: data.to_pandas().astype("Float64"),
        lambda data: data.rename(time="when", node="station"),
    ],
)
def test_objects(data, model, form):
    assert_same_model(cgp.fit(form(data), lags=2), model)


def test_csv(data, model, tmp_path):
    data.to_pandas().to_csv(tmp_path / "x.csv")
    assert_same_model(cgp.fit(tmp_path / "x.csv", lags=2), model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
@pytest.mark.realdata
@pytest.mark.parametrize(
    ("file", "flags", "said"),
    [
        ("fred_md/current.csv", ["--transform", "difference"], "Transform:"),
        ("dream3/dream3_100_0.tsv", [], "in 46 runs"),
        ("uscrn_2011/t_daily_avg_2011.csv", ["--season", 365], "of 219 used"),
        ("netcdf/ostia_monthly.nc", ["--season", 12, "--max-distance", 200], "5,721 of 7,776 used"),
        ("netcdf/A1B_north_america.nc", ["--detrend", 2], "1,813 of 1,813 used"),
    ],
)
def test_real_files_run_as_they_are(cli, tmp_path, file, flags, said):
    quick = ["--lags", 1, "--method", "simplified", "--lambda1", 0.3]
    assert said in cli("fit", datasets.FOLDER / file, tmp_path / "r", *quick, *flags).stderr
