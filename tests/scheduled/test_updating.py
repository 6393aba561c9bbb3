"""Scheduled jobs read only what is new, and give what a full fit would."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from tests import reference
from tests.reference import assert_same_model
from tests.scheduled.updates import FIXED, job, write

PLAIN = {"own_lags": 0, "max_delay": 0, "factors": 0, "despike": False}
PLAIN |= {"transform": None, "season": None}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(
    ("options", "last", "stride"),
    [
        (PLAIN, None, 5),
        ({"method": "simplified", "detrend": 2, "season": 7}, None, 19),
        ({"method": "lasso_var", "transform": "difference", "detrend": 1}, 200, 19),
        (PLAIN, 160, 19),
    ],
)
@pytest.mark.usefixtures("recwarn")  # A job shows its warnings whatever the filters say.
def test_updates_equal_a_full_fit(data, tmp_path, options, last, stride):
    data[246:250, 2] = data[120:140, 5] = data[318:321, 7] = np.nan
    write(data[:250], tmp_path / "x")
    spec = job(tmp_path, FIXED | options, window={"last": last} if last else {})
    assert cgp.run(spec)["reason"] == "this is the first run"
    summaries = []
    for start in range(250, 400, stride):
        data[start : start + stride].to_zarr(tmp_path / "x", append_dim="time")
        summaries.append(cgp.run(spec))
    window = data[-(last or 400) :]
    model, expected = cgp.load(tmp_path / "out"), cgp.fit(window, **FIXED | options)
    assert_same_model(model, expected, atol=1e-5)
    np.testing.assert_allclose(cgp.predict(model, window), cgp.predict(expected, window), atol=1e-4)
    assert {summary["update"] for summary in summaries} == {"incremental"}
    assert max(summary["steps_read"] for summary in summaries) < 200


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_an_update_fetches_only_new_chunks_and_a_bounded_overlap(s3, data):
    url, options = "s3://graphs/x", {"storage_options": s3.options}
    spec = {"input": {"url": url}, "model": {"lags": 2}, "output": {"url": "s3://graphs/out"}}
    write(data[:360], url, **options)
    first = cgp.run(spec)
    data[360:].to_zarr(url, append_dim="time", **options)
    s3.requests.clear()
    second = cgp.run(spec)
    fetched = [
        path for method, path in s3.requests if method == "GET" and path.startswith("/graphs/x/x/")
    ]
    assert {int(path.split("/")[-1][:-2]) for path in fetched if path.endswith(".0")} == {
        *range(20, 25)
    }
    strengths = [cgp.load(run["result"]).attrs["choices"]["strength"] for run in (first, second)]
    assert strengths[0] == strengths[1] > 0  # It is in standard errors, and the noise is the same.
    assert second["lambda1"] == pytest.approx(first["lambda1"] * (358 / 398) ** 0.5, rel=0.01)
    assert json.loads(s3.fs.cat(f"graphs/out/summaries/{second['run']}.json")) == second


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("change", ["values", "times", "nodes", "options", "penalties", "moments"])
def test_a_change_leads_to_a_full_fit_with_its_reason(data, tmp_path, change):
    write(data[:250], tmp_path / "x")
    options = {"lags": 2}
    cgp.run(job(tmp_path, options))
    data[250 : 400 if change == "penalties" else 260].to_zarr(tmp_path / "x", append_dim="time")
    group = zarr.open_group(tmp_path / "x", use_consolidated=False)
    if change == "values":
        group["x"][40, 3] = 9.0
    elif change == "times":
        group["time"][:] += 1
    elif change == "nodes":
        group["node"][0] = "z"
    elif change == "options":
        options["detrend"] = 1
    elif change == "moments":
        next(tmp_path.glob("out/state/*")).write_bytes(b"spoiled")
    summary = cgp.run(job(tmp_path, options))
    assert summary["update"] == "full"
    assert change in summary["reason"]
    assert_same_model(cgp.load(tmp_path / "out"), cgp.fit(tmp_path / "x", **options), atol=1e-6)


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
@pytest.mark.usefixtures("recwarn")
def test_an_update_with_drivers_equals_a_full_fit(driven, tmp_path):
    (data, drivers), options = driven, {"method": "lasso_var", "lags": 2, "lambda1": 0.05}
    series = xr.DataArray(data, dims=("time", "node"), name="x")
    series[:560].to_zarr(tmp_path / "x", zarr_format=2, encoding={"x": {"chunks": (16, 4)}})
    drivers.to_csv(tmp_path / "drivers.csv")
    job = {
        "input": {"url": tmp_path / "x", "exog": str(tmp_path / "drivers.csv")},
        "model": options,
        "output": {"url": tmp_path / "out"},
    }
    cgp.run(job)
    series[560:].to_zarr(tmp_path / "x", append_dim="time")
    assert cgp.run(job)["reason"] is None
    model, expected = cgp.load(tmp_path / "out"), cgp.fit(data, exog=drivers, **options)
    np.testing.assert_allclose(model["exog_weight"], expected["exog_weight"], atol=1e-4)
    (2 * drivers).to_csv(tmp_path / "drivers.csv")
    assert cgp.run(job)["reason"]
    halved = cgp.load(tmp_path / "out")["exog_weight"]
    np.testing.assert_allclose(2 * halved, expected["exog_weight"], atol=1e-4)


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_an_update_keeps_the_terms_and_the_season(tmp_path):
    values = troubled(["delays", "cycle", "wild"], nodes=10, steps=1100, parents=1).values
    data = xr.DataArray(values, {"time": np.arange(1100)}, ("time", "node"), "x")
    data[:1000].to_zarr(tmp_path / "x", zarr_format=2, encoding={"x": {"chunks": (50, 10)}})
    job = {"input": {"url": tmp_path / "x"}, "output": {"url": tmp_path / "out"}}
    cgp.run(job)
    data[1000:].to_zarr(tmp_path / "x", append_dim="time")
    assert cgp.run(job)["update"] == "incremental"
    updated, fresh = cgp.load(tmp_path / "out"), cgp.fit(data)
    assert updated.attrs["seasons"] == fresh.attrs["seasons"] == [24, 12]
    assert updated.attrs["steps"] == fresh.attrs["steps"]
    assert (cgp.edges(updated, 1e-4)["lag"] > 1).any()
    assert reference.pairs(cgp.edges(updated, 1e-4)) == reference.pairs(cgp.edges(fresh, 1e-4))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(
    ("nodes", "last", "update"), [(200, 300, "full"), (150, 4000, "incremental")]
)
def test_the_state_is_a_few_times_the_window_or_the_moments(tmp_path, nodes, last, update):
    data, options = (
        cgp.simulate("kr", nodes=nodes, steps=last + 64)[0],
        FIXED | {"method": "lasso_var"},
    )
    write(data[:-32], tmp_path / "x")
    cgp.run(spec := job(tmp_path, options, window={"last": last}))
    data[-32:].to_zarr(tmp_path / "x", append_dim="time")
    summary = cgp.run(spec)
    size = (tmp_path / "out" / "state" / f"{summary['run']}.npz").stat().st_size
    # Three lagged products, with a column for the mean; and a few sums by node.
    assert size < 4 * 8 * min(nodes * last, 3 * (nodes + 1) ** 2) + 1000 * nodes
    assert summary["update"] == update
    assert update == "full" or summary["steps_read"] < 0.6 * last
    assert_same_model(cgp.load(tmp_path / "out"), cgp.fit(data[-last:], **options), atol=1e-5)
