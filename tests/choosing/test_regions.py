import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score
from statsmodels.multivariate.factor_rotation import rotate_factors

import dask_cgp as cgp
from jobs.benchmarks.regions import is_surest, smooth_field
from tests.job_files import job

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
PLAIN = {"method": "lasso_var", "lags": 1, "lambda1": 0.02}


@pytest.fixture
def mask():
    labels = np.repeat(np.repeat([["a", "b"], ["c", "d"]], 2, axis=0), 3, axis=1)
    return xr.DataArray(labels, {"lat": [0.0, 25, 50, 75], "lon": np.arange(6.0) * 10})


@pytest.fixture
def field(rng, mask):
    """Four blocks of cells, each with a series of its own. That of a drives that of d."""
    series = rng.normal(size=(400, 4))
    series[1:, 3] += 0.6 * series[:-1, 0]
    values = series[:, np.searchsorted(list("abcd"), mask)] + rng.normal(0, 0.3, (400, 4, 6))
    coords = {"time": pd.date_range("2020", periods=400)} | dict(mask.coords)
    return xr.DataArray(values + np.arange(6), coords, ("time", "lat", "lon"), "x")


def means_of(field, mask):
    area = np.cos(np.radians(field["lat"]))
    means = {n: field.where(mask == n).weighted(area).mean(["lat", "lon"]) for n in np.unique(mask)}
    return xr.Dataset(means).to_pandas()


def assert_same_graph(model, expected, atol=1e-6):
    assert model["node"].values.tolist() == expected["node"].values.tolist()
    ours, theirs = (cgp.adjacency(own).toarray() for own in (model, expected))
    np.testing.assert_allclose(ours, theirs, atol=atol)


def test_a_mask_gives_the_fit_of_the_means_by_area(field, mask):
    model = cgp.fit(field, regions=mask)
    assert_same_graph(model, cgp.fit(means_of(field, mask)))
    assert cgp.edges(model, fdr=0.01)[["source", "target"]].values.tolist() == [["a", "d"]]
    painted = cgp.on_grid(model, model["position"])
    np.testing.assert_array_equal(np.array(list("abcd"))[painted.astype(int)], mask)


@pytest.mark.parametrize("way", ["array", "flat", "turned", "reversed", "coordinate", "file"])
def test_labels_may_come_in_any_form(field, mask, way, tmp_path):
    flags = {"flag_values": [1, 2, 3, 4], "flag_meanings": "a b c d"}
    numbered = mask.copy(data=np.searchsorted(list("abcd"), mask) + 1).assign_attrs(flags)
    numbered.rename("basin").to_netcdf(tmp_path / "mask.nc")
    given = {
        "array": mask.values,
        "flat": mask.values.ravel().tolist(),
        "turned": mask.T,
        "reversed": mask[::-1],
        "coordinate": "basin",
        "file": tmp_path / "mask.nc",
    }
    model = cgp.fit(field.assign_coords(basin=mask), regions=given[way], **PLAIN)
    assert_same_graph(model, cgp.fit(means_of(field, mask), **PLAIN))


def test_parcels_come_from_attributes_or_a_mapping(data):
    frame, parcels = (
        data.to_pandas(),
        pd.Series(list("xyz") * 4, data["node"].values, name="parcel"),
    )
    expected = cgp.fit(frame.T.groupby(parcels).mean().T, **PLAIN)
    table = parcels[::-1].to_frame()
    assert_same_graph(cgp.fit(frame, regions="parcel", attributes=table, **PLAIN), expected)
    assert_same_graph(cgp.fit(frame, regions=parcels[::-1].to_dict(), **PLAIN), expected)
    with pytest.warns(cgp.FitWarning, match=r"1 series with values \(a\) went into no region"):
        cgp.fit(frame, regions=parcels[1:], **PLAIN)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        (1, "regions"),
        (25, "needs as many cells"),
        ("basin", "no coordinate"),
        (["a", "b"], "a label for each node"),
        (np.zeros((4, 6)), "Fewer than two regions"),
        (xr.DataArray([1, 2], {"lat": [0.0, 25]}), "does not cover"),
        (xr.DataArray([1, 2], dims="depth"), "lies along depth"),
    ],
)
def test_regions_that_do_not_fit_are_refused(field, regions, message):
    with pytest.raises(cgp.InputError, match=message):
        cgp.fit(field, regions=regions)


@pytest.mark.parametrize("regions", [4, "auto"])
def test_the_blocks_are_found_and_named_by_place(field, mask, regions):
    model = cgp.fit(field, regions=regions)
    assert adjusted_rand_score(model["cell_region"], mask.values.ravel()) == 1
    (link,) = cgp.edges(model, fdr=0.01).itertuples()
    assert (link.source, link.target) == ("0°N 10°E", "50°N 40°E")


def test_found_regions_agree_with_a_dense_varimax():
    field = smooth_field(0, steps=300)[:, ::2, ::2]
    model = cgp.fit(field, regions=6, **PLAIN)
    roots = np.sqrt(np.cos(np.radians(field["lat"]))).broadcast_like(field[0]).values.ravel()
    anomalies = ((field - field.mean("time")) / field.std("time")).values.reshape(300, -1)
    _, sizes, modes = np.linalg.svd(anomalies[1:] * roots, full_matrices=False)
    loadings = modes[:6].T * sizes[:6]
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    rotated = rotate_factors(unit, "varimax")[0]
    expected = (rotated * np.sign(rotated.sum(axis=0))).argmax(axis=1)
    assert adjusted_rand_score(model["cell_region"], expected) > 0.95


def test_a_shared_season_does_not_shape_the_regions(field, mask):
    season = 10 * np.sin(np.arange(400) * np.pi / 6)[:, None, None] * np.cos(np.arange(6))
    model = cgp.fit(field + season, regions=4)
    assert adjusted_rand_score(model["cell_region"], mask.values.ravel()) == 1


def test_land_is_in_no_region_and_a_gap_moves_no_level(field, mask):
    field = field + 100 * (field["lon"] == 0)
    field[:, 3, 5] = np.nan
    whole = cgp.fit(field, regions=mask, **PLAIN)
    assert whole["cell_region"].values[-1] == -1
    assert_same_graph(whole, cgp.fit(means_of(field, mask), **PLAIN))
    field[100:200, 0, 0] = np.nan
    with pytest.warns(cgp.FitWarning, match="100 values of the cells are missing"):
        assert_same_graph(cgp.fit(field, regions=mask, **PLAIN), whole, atol=0.02)


def test_variables_are_not_averaged_together(field, mask):
    both = xr.Dataset({"heat": field, "rain": 1000 * field[::-1].assign_coords(time=field["time"])})
    model = cgp.fit(both, variable=["heat", "rain"], regions=mask, **PLAIN)
    assert {*model["node"].values} == {f"{v}: {r}" for v in ("heat", "rain") for r in "abcd"}
    found = cgp.fit(both, variable=["heat", "rain"], regions=8, **PLAIN)
    assert (
        found["cells_variable"].to_series().groupby(found["cell_region"].values).nunique() == 1
    ).all()


@pytest.mark.usefixtures("small_blocks")
def test_a_store_gives_the_regions_of_its_values(field, tmp_path):
    field.chunk(time=70, lat=3).to_zarr(tmp_path / "x", zarr_format=2)
    expected = cgp.fit(field, regions=4, **PLAIN)
    for _ in "12":
        model = cgp.fit(tmp_path / "x", regions=4, checkpoint=tmp_path / "kept", **PLAIN)
        assert_same_graph(model, expected)
    assert cgp.plan(tmp_path / "x", regions=4).peak_memory > 0


@pytest.mark.filterwarnings("ignore:The model may have been fitted on these")
def test_a_stored_model_takes_the_whole_field(field, mask, tmp_path):
    cgp.save(cgp.fit(field, regions=mask), tmp_path / "model")
    model, means = cgp.load(tmp_path / "model"), means_of(field, mask)
    expected, turned = cgp.fit(means), field[:, ::-1].transpose("lon", "time", "lat")
    predicted = cgp.predict(model, turned).transpose("time", "region")
    np.testing.assert_allclose(predicted, cgp.predict(expected, means), atol=1e-6)
    ahead, wanted = (cgp.forecast(*own, steps=3) for own in ((model, turned), (expected, means)))
    np.testing.assert_allclose(ahead["mean"].transpose("time", ...), wanted["mean"], atol=1e-6)
    for question in (cgp.edge_scores, lambda *own: cgp.backtest(*own, steps=2)["error"]):
        np.testing.assert_allclose(question(model, turned), question(expected, means), atol=1e-3)
    assert cgp.nonlinear_links(model, turned).empty
    with pytest.raises(cgp.InputError, match="lack 6 cells"):
        cgp.predict(model, field[:, 1:])


def test_other_data_are_fitted_on_the_same_regions(field):
    first = cgp.fit(field[:200], regions=4)
    second = cgp.fit(field[200:], like=first)
    xr.testing.assert_equal(first["cell_region"], second["cell_region"])
    assert cgp.compare(first, second, fdr=0.01).empty
    windows = cgp.fit_windows(field, size=200, regions=4)
    assert len({own["cell_region"].values.tobytes() for own in windows}) == 1


def test_runs_share_their_regions(field, mask):
    model = cgp.fit([field[:150], field[150:]], regions=mask, **PLAIN)
    means = means_of(field, mask)
    assert_same_graph(model, cgp.fit([means[:150], means[150:]], **PLAIN))


def test_a_job_keeps_its_regions_as_the_field_grows(field, tmp_path):
    spec, models = job(tmp_path, model=PLAIN | {"regions": 3}), []
    for steps in (200, 400):
        field[:steps].to_zarr(tmp_path / "x", mode="w", zarr_format=2)
        cgp.run(spec)
        models.append(cgp.load(tmp_path / "out"))
    assert [own.attrs["steps"] for own in models] == [199, 399]
    xr.testing.assert_equal(*(own["cell_region"] for own in models))


def test_the_command_takes_regions(cli, field, tmp_path):
    field.to_netcdf(tmp_path / "x.nc")
    assert "Regions" in cli("fit", tmp_path / "x.nc", tmp_path / "r", "--regions", 4).stderr
    table = pd.read_csv(io.StringIO(cli("edges", tmp_path / "r", "--fdr", 0.01).stdout))
    assert table[["source", "target"]].values.tolist() == [["0°N 10°E", "50°N 40°E"]]
    assert "50°N 40°E" in cli("forecast", tmp_path / "r", tmp_path / "x.nc").stdout


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_a_distant_link_is_the_surest_and_none_is_made_up():
    assert sum(is_surest(cgp.fit(smooth_field(seed), regions=20)) for seed in range(5)) == 5
    unlinked = (cgp.fit(smooth_field(seed, 0.0), regions=20) for seed in range(10))
    assert sum(len(cgp.edges(model, fdr=0.05)) > 0 for model in unlinked) <= 1
    assert 'regions="auto"' in str(cgp.summary(cgp.fit(smooth_field(0, 1.0))))


GIVEN = {"method": "lasso_var", "lags": 1, "lambda1": 0.2}


@pytest.fixture
def globe(rng):
    coords = {"lat": np.arange(7.5, 90, 15), "lon": np.arange(5.0, 360, 10)}
    return xr.DataArray(rng.standard_normal((60, 6, 36)), coords, ("time", "lat", "lon"))


def from_the_date_line(array):
    return array.assign_coords(lon=(array["lon"] + 180) % 360 - 180).sortby("lon")


def test_regions_that_share_a_name_stay_apart(globe):
    flags = {"flag_values": [0, 1, 2], "flag_meanings": "J J IND"}
    mask = (globe["lon"] // 120).astype(int).assign_attrs(flags)
    model = cgp.fit(globe, regions=mask, **GIVEN)
    names = model["node"].values[model["cell_region"]].reshape(6, 36)
    assert names[0, ::12].tolist() == ["J (0)", "J (1)", "IND"]


@pytest.mark.parametrize("dtype", [int, np.float32])
@pytest.mark.parametrize("shifted", ["mask", "data"])
@pytest.mark.parametrize("name", ["lon", "x"])
def test_a_masks_longitudes_may_start_elsewhere(globe, name, shifted, dtype):
    mask = (globe["lon"] // 90).astype(int)
    mask, globe = (
        (from_the_date_line(mask), globe)
        if shifted == "mask"
        else (mask, from_the_date_line(globe))
    )
    expected = np.tile(globe["lon"].values % 360 // 90, 6)
    globe["lon"].attrs["units"] = "degrees_east"
    mask = mask.assign_coords(lon=mask["lon"].values.astype(dtype))
    model = cgp.fit(globe.rename(lon=name), regions=mask.rename(lon=name), **GIVEN)
    np.testing.assert_array_equal(model["cell_region"], expected)


@pytest.mark.parametrize("west", [-180, 0, -60])
def test_the_advice_for_a_mask_on_another_grid_gives_each_cell_its_own_label(globe, west):
    is_regional = west == -60
    lat, lon = np.arange(89.5, 0, -1), np.arange(west + 0.4, 60 if is_regional else west + 360)
    labels = 10 * (lat[:, None] > 45) + lon % 360 // 30
    mask = xr.DataArray(labels, {"lat": lat + 0.2, "lon": lon})
    with pytest.raises(cgp.InputError, match="does not cover") as refusal:
        cgp.fit(globe, regions=mask, **GIVEN)
    advised = eval(str(refusal.value).partition("as with ")[2][:-1], {"mask": mask, "data": globe})
    with warnings.catch_warnings(action="ignore"):  # Cells outside the mask are named.
        model = cgp.fit(globe, regions=advised, **GIVEN)
    expected = 10 * (globe["lat"] > 45) + globe["lon"] // 30
    expected = expected.where(abs(globe["lon"] - 180) > 120, -1) if is_regional else expected
    found = np.append(model["node"].values, -1)[model["cell_region"]]
    np.testing.assert_array_equal(found, expected.values.ravel())


@pytest.mark.parametrize(
    "attrs", [{"units": "degrees_north"}, {"units": "degree_N"}, {"standard_name": "grid_latitude"}]
)
def test_a_latitude_is_known_by_its_attributes(globe, attrs):
    def shares(field):
        halves = np.broadcast_to(np.arange(36) // 18, (6, 36))
        return cgp.fit(field, regions=halves, **GIVEN)["cell_share"].values.reshape(6, 36)

    flat, cosines = globe.rename(lat="y", lon="x"), np.cos(np.radians(globe["lat"].values))
    np.testing.assert_allclose(shares(flat), 1 / (6 * 18))
    flat["y"].attrs = attrs
    np.testing.assert_allclose(shares(flat)[:, 0], cosines / cosines.sum() / 18)


@pytest.mark.parametrize("form", ["memory", "netcdf", "zarr", "decoded"])
def test_cell_measures_name_the_areas(globe, rng, tmp_path, form):
    areas, halves = rng.uniform(1, 9, (6, 36)), np.broadcast_to(np.arange(36) // 18, (6, 36))
    field = globe.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    field.attrs["cell_measures"] = "area: tarea"
    data = xr.Dataset({"sst": field, "tarea": (("j", "i"), areas)})
    if form != "memory":
        (data.to_zarr if form == "zarr" else data.to_netcdf)(path := tmp_path / "x")
        data = xr.load_dataset(path, decode_coords="all") if form == "decoded" else path
    shares = cgp.fit(data, regions=halves, **GIVEN)["cell_share"].values.reshape(6, 36)
    np.testing.assert_allclose(shares[:, :18], areas[:, :18] / areas[:, :18].sum())
    with pytest.warns(cgp.FitWarning, match="cell_measures names 'tarea'"):
        cgp.fit(field, regions=halves, **GIVEN)
