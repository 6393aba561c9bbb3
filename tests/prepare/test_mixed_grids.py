"""An index beside a field, regions that overlap, and groups of series that are no cells."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp import plot
from jobs.benchmarks.regions import field_and_index

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
QUICK = {"lags": 1, "factors": 0, "lambda1": 0.1}
BOTH = ["sst", "soi"]
BOXES = {
    "west": {"lat": slice(0, 30), "lon": slice(170, 200)},
    "east": {"lat": slice(0, 30), "lon": slice(-150, -120)},
    "middle": {"lat": slice(0, 30), "lon": "190..220"},
}


@pytest.fixture(scope="module")
def both():
    return field_and_index(0)


def fitted_series(model, data):
    """Return what the model was fitted on, which is what filling no gap gives back."""
    return cgp.fill_gaps(model, data)["mean"].to_pandas()


def area_mean(field):
    return field.weighted(np.cos(np.radians(field["lat"]))).mean(["lat", "lon"])


@pytest.mark.parametrize("seed", range(2))
def test_an_index_is_linked_to_the_region_that_drives_it_at_that_delay(seed):
    model = cgp.fit(field_and_index(seed), variable=BOTH, regions=6)
    surest = cgp.edges(model, fdr=0.05, details=True).sort_values("q_value").iloc[0]
    region = model.sel(node=surest["source"])
    assert (model.sizes["node"], surest["target"], surest["lag"]) == (7, "soi", 3)
    assert surest["source"].startswith("sst: ")
    assert (0 <= region["lat"] <= 30, 170 <= region["lon"] <= 200) == (True, True)
    assert "soi" in [own.get_text() for own in plot.flow_map(model, fdr=0.05).texts]
    assert "soi" in cgp.report(model).html


def test_cells_of_two_grids_and_an_index_are_the_nodes_of_one_fit(both, tmp_path):
    coarse = both["sst"][:, ::6, ::6].rename(lat="latitude", lon="longitude") * 100
    data = (
        both.assign(
            sst=both["sst"][:, ::4, ::4],
            slp=coarse + np.random.default_rng(0).normal(size=coarse.shape),
        )
        .dropna("lat", how="all", subset=["sst"])
        .dropna("lon", how="all", subset=["sst"])
    )
    names = ["soi", "sst", "slp"]
    table = np.hstack([data[name].values.reshape(data.sizes["time"], -1) for name in names])
    model = cgp.fit(data, variable=names, **QUICK)
    np.testing.assert_allclose(model["weight"], cgp.fit(table, **QUICK)["weight"])
    assert model["node"].values[:2].tolist() == ["soi", "sst: -25, 172.5"]
    assert np.isnan(model["lat"]).values.tolist() == [True] + [False] * (table.shape[1] - 1)
    data.to_zarr(tmp_path / "both.zarr", zarr_format=2)
    data.to_netcdf(tmp_path / "both.nc")
    copy = cgp.convert(data, tmp_path / "copy.zarr", variable=names)
    for stored in tmp_path / "both.zarr", tmp_path / "both.nc", copy:
        np.testing.assert_allclose(cgp.predict(model, stored), cgp.predict(model, data))
    for source in data, tmp_path / "both.zarr":
        north = cgp.fit(source, variable=BOTH, select={"lat": "0..90"}, **QUICK)
        assert (north["node"].values[-1], north["lat"].min()) == ("soi", 10)


def test_each_field_gets_its_own_regions(both):
    data = both.assign(
        slp=both["sst"][::-1, ::2, ::2].rename(lat="y", lon="x").assign_coords(time=both["time"])
    )
    model = cgp.fit(data, variable=["sst", "slp", "soi"], regions=3, **QUICK)
    kinds = pd.Series(model["node"].values).str.extract("(sst|slp|soi)")[0]
    assert kinds.tolist() == ["sst"] * 3 + ["slp"] * 3 + ["soi"]
    np.testing.assert_allclose(fitted_series(model, data)["soi"], data["soi"])


def test_boxes_and_masks_may_overlap(both, tmp_path):
    model = cgp.fit(both, variable=BOTH, regions=BOXES, **QUICK)
    cgp.save(model, tmp_path / "result.zarr")
    found = fitted_series(cgp.load(tmp_path / "result.zarr"), both.isel(lon=slice(None, None, -1)))
    band = both["sst"].sel(lat=slice(0, 30))
    bounds = {"west": (170, 200), "east": (210, 240), "middle": (190, 220)}
    assert (found.columns.tolist(), model.attrs["format_version"]) == ([*BOXES, "soi"], 4)
    for name, own in bounds.items():
        np.testing.assert_allclose(found[name], area_mean(band.sel(lon=slice(*own))))
    masks = {
        n: (both["lat"] > 0) & (both["lon"] > a) & (both["lon"] < b) for n, (a, b) in bounds.items()
    }
    stack = xr.concat(list(masks.values()), pd.Index(list(masks), name="region"))
    for data, regions in (both, masks), (both, stack), (both[["sst"]], masks):
        again = cgp.fit(data, variable=list(data), regions=regions, **QUICK)
        np.testing.assert_allclose(fitted_series(again, data)[list(BOXES)], found[list(BOXES)])
    assert set(np.unique(cgp.on_grid(again, again["position"]).fillna(-1))) == {-1, 0, 1, 2}


def test_a_region_that_others_cover_is_kept_and_drawn(both):
    halves = {"all": {"lat": "-90..90"}, "north": {"lat": "0..90"}, "south": {"lat": "-90..0"}}
    model = cgp.fit(both["sst"], regions=halves, **QUICK)
    np.testing.assert_allclose(fitted_series(model, both["sst"])["all"], area_mean(both["sst"]))
    *names, note = (own.get_text() for own in plot.flow_map(model).texts)
    assert names == list(halves)
    assert note.startswith("No edge")


def test_boxes_in_a_command_and_a_job(both, cli, tmp_path):
    both.to_zarr(store := tmp_path / "both.zarr", zarr_format=2)
    boxes = {"west": {"lat": "0..30", "lon": "170..200"}}
    cli("fit", store, tmp_path / "r.zarr", "--variable", "sst,soi", "--regions", json.dumps(boxes))
    job = {
        "input": {"url": store, "variable": BOTH},
        "model": {"regions": boxes},
        "output": {"url": tmp_path / "job"},
    }
    assert cgp.run(job)["nodes_used"] == 2
    for result in "r.zarr", "job":
        listed = cgp.edges(cgp.load(tmp_path / result), fdr=0.01, details=True)
        assert listed[["source", "target", "lag"]].values.tolist() == [["west", "soi", 3]]


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"a": {"lat": slice(80, 90)}}, "In the region 'a': it finds no lat"),
        ({"a": {"depth": 1}}, "In the region 'a': it names 'depth'"),
        ({"soi": {"lat": slice(0, 19)}}, "names a region and a variable"),
    ],
)
def test_bad_boxes_are_refused(both, regions, message):
    with pytest.raises(cgp.InputError, match=message):
        cgp.fit(both, variable=BOTH, regions=regions)


def test_variables_on_two_clocks_are_refused_with_the_way_out(both):
    with pytest.raises(cgp.InputError, match="one clock"):
        cgp.fit(both.assign(soi=both["soi"].rename(time="month")), variable=BOTH)


@pytest.mark.parametrize(
    "transform", ["auto", "log_return", {"a": "log_return", "d": "difference"}]
)
def test_series_are_averaged_after_their_transforms_in_standard_units(rng, transform):
    changes = pd.DataFrame(rng.standard_normal((400, 4)), columns=list("abcd"))
    table = np.exp(changes.cumsum() / 100) * [1, 1e6, 1, 1e-3]
    groups = {"first": ["a", "b"], "second": ["b", "c", "d"]}
    model = cgp.fit(table, regions=groups, transform=transform)
    found = fitted_series(model, table)
    for name, own in groups.items():
        assert np.corrcoef(found[name][1:], changes[own].mean(axis=1)[1:])[0, 1] > 0.99
    assert found["first"].std() == pytest.approx(0.5**0.5, rel=0.1)
    assert "4 series, in standard units" in str(cgp.summary(model))
    assert "cell" not in str(cgp.summary(model))
    np.testing.assert_allclose(
        cgp.predict(model, table), cgp.predict(model, found.set_axis(list(groups), axis=1))
    )
    assert cgp.edge_scores(model, table).shape == (2, 2)
    with pytest.raises(cgp.InputError, match="data lack: z"):
        cgp.fit(table, regions=groups, transform={"z": "log"})


def test_a_season_is_its_months(both):
    given = {"variable": BOTH, "regions": BOXES} | QUICK
    by_name, by_number = (
        cgp.fit(both, where=own, **given) for own in ("season=DJF", "month=12,1,2")
    )
    np.testing.assert_array_equal(by_name["weight"], by_number["weight"])
    assert cgp.fit(both, like=by_name).attrs["steps"] == by_number.attrs["steps"] < 160
    with pytest.raises(cgp.InputError, match="no season 'winter'"):
        cgp.fit(both, where="season=winter", **given)
