import pytest

import dask_cgp as cgp
from tests import job_files
from tests.reference import assert_same_model
from tests.scheduled.updates import FIXED, job, write

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.slow
def test_a_window_by_dates_and_what_changed(data, tmp_path):
    write(data, tmp_path / "x")
    cgp.run(job(tmp_path, window={"end": "2020-06-30"}))
    before = cgp.load(tmp_path / "out")
    assert_same_model(before, cgp.fit(data.sel(time=slice(None, "2020-06-30")), **FIXED), atol=1e-6)
    summary = cgp.run(job(tmp_path, window={"start": "2020-07-01"}))
    after = cgp.load(tmp_path / "out")
    old, new = (
        set(map(tuple, cgp.edges(m, 0.05)[["source", "target"]].values)) for m in (before, after)
    )
    assert summary["changes"]["appeared"] == len(new - old) > 0
    assert summary["changes"]["vanished"] == len(old - new) > 0
    causes = [summary["changes"][cause] for cause in ("beyond_chance", "drift", "stand_in")]
    assert causes[0] <= 1 < causes[1] <= sum(causes) == len(old ^ new)
    assert summary["firm_edges"] == len(cgp.edges(after, firm=True))
    appeared = cgp.changes(before, after, fdr=0.05).query("change == 'appeared'")
    assert set(zip(appeared["source"], appeared["target"], strict=True)) == new - old


@pytest.mark.parametrize("is_dated", [True, False])
@pytest.mark.parametrize("incremental", [True, False])
def test_a_backtest_knows_how_far_a_rolling_window_has_moved(data, tmp_path, incremental, is_dated):
    data = data if is_dated else data.drop_vars("time")
    nightly = job_files.job(tmp_path, window={"last": 200})
    nightly["output"]["incremental"] = incremental
    data[:200].chunk(time=20).to_zarr(tmp_path / "x", zarr_format=2)
    cgp.run(nightly)
    data[200:300].to_zarr(tmp_path / "x", append_dim="time")
    cgp.run(nightly)
    model = cgp.load(tmp_path / "out")
    assert not cgp.backtest(model, data[100 * is_dated :], steps=2).attrs["seen"]
    assert cgp.backtest(model, data[100 * is_dated : 300], steps=2).attrs["seen"]
    if incremental:  # As earlier releases stored it.
        del model.attrs["end_step"]
        assert cgp.backtest(model, data[:300], steps=2).attrs["seen"]
