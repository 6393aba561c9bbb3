"""The new options that shape a model, wherever they can be given; and new values of the others."""

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp

from ..c1a6567.helpers import assert_same_values, table_of
from ..cases import LASSO, NODES, PLANTED
from ..helpers import assert_same_fit, pairs
from ..test_use_commands import LASSO as LASSO_FLAGS
from ..test_use_options import without_lambda1
from .cases import DAY, MONTHS, NEW_OPTIONS, RULE, TRANSFORMS
from .helpers import flags

FIXED = {"lags": 2, "lambda1": 0.15, "factors": 0}


def test_a_call_a_path_windows_a_command_and_a_job_take_the_new_options(series, cli, tmp_path):
    store, woods = str(tmp_path / "input.zarr"), ["north", "east", "south", "west"]
    series.assign_coords(wood=("node", np.repeat(woods, 2))).to_zarr(store, zarr_format=2)
    cli("fit", store, tmp_path / "result.nc", *flags(NEW_OPTIONS, tmp_path))
    listed = cli("windows", store, tmp_path / "w", "--size", 200, *flags(NEW_OPTIONS, tmp_path))
    job = {"input": {"url": store}, "model": NEW_OPTIONS, "output": {"url": str(tmp_path / "g")}}
    stored = tmp_path / "result.nc", *table_of(listed)["result"], cgp.run(job)["result"]
    for model in (
        cgp.fit(store, **NEW_OPTIONS),
        *cgp.penalty_path(store, [NEW_OPTIONS["lambda1"]], **without_lambda1(NEW_OPTIONS)),
        *cgp.fit_windows(store, size=200, **NEW_OPTIONS),
        *map(cgp.load, stored),
    ):
        assert [model.attrs["options"][name] for name in ("run_levels", "stable")] == [True, True]
        assert sorted(model["node"].values) == sorted(woods)

    plan = cgp.plan(store, **NEW_OPTIONS)
    assert plan.nodes == len(woods)
    assert plan.route in cli("plan", store, *flags(NEW_OPTIONS, tmp_path)).out


@pytest.mark.parametrize(
    ("name", "treatment", "nodes"),
    [("counters", "counter", ["ash", "cedar", "fir"]), ("jumps", "jumps", ["ash", "elm", "oak"])],
)
def test_counters_and_jumps_are_found_unless_that_is_switched_off(name, treatment, nodes, sample):
    data = sample(name)[2].data
    model = cgp.fit(data, **FIXED)
    assert model[treatment].sel(node=nodes).all()
    assert pairs(cgp.edges(model, 0.05)) >= set(PLANTED)
    assert not np.any(cgp.fit(data, transform=None, **FIXED).get(treatment, 0))


def test_a_calendar_is_found_unless_that_is_switched_off(sample):
    data = sample("calendar")[2].data
    assert cgp.fit(data, **FIXED).attrs["calendar"]["day"] == DAY
    assert not cgp.fit(data, season=None, **FIXED).attrs.get("calendar")


def test_run_levels(sample):
    data = sample("runs")[2].data
    own, shared = cgp.fit(data, **FIXED), cgp.fit(data, run_levels=False, transform=None, **FIXED)
    assert own.attrs["run_levels"]
    assert not shared.attrs.get("run_levels")
    assert own["noise_variance"].mean() < shared["noise_variance"].mean()


def test_stable(sample):
    data, options = sample("stabilised")[2].data, FIXED | {"transform": None, "own_lags": [2]}
    moved, kept = (cgp.fit(data, stable=stable, **options) for stable in (True, False))
    assert moved.attrs["spectral_radius"] < 1 < moved.attrs["explosive_radius"]
    assert (moved.attrs["stable"], kept.attrs["stable"]) == (True, False)


def test_a_gap_costs_only_its_own_node(sample):
    data = sample("gaps")[2].data
    model = cgp.fit(data, **FIXED)
    assert (model["status"] == "used").all()
    assert model["unseen"].sel(node="elm") == 50
    assert model["own_steps"].sel(node="ash") > len(data) - 60
    assert pairs(cgp.edges(model, 0.05)) >= set(PLANTED)


def test_regions_are_found_or_given_by_a_mask(sample, cli, tmp_path):
    folder, _, (field, _) = sample("regions")
    numbers = np.arange(8).reshape(2, 4).repeat(2, axis=0).repeat(2, axis=1)
    names = {"flag_values": list(range(8)), "flag_meanings": " ".join(NODES)}
    mask = field[0].drop_vars("time").copy(data=numbers).assign_attrs(names)
    mask.to_netcdf(tmp_path / "mask.nc")
    given = cgp.fit(field, regions=mask, **LASSO)
    assert given["node"].values.tolist() == NODES
    assert_same_values(cgp.on_grid(given, given["position"]).values[1:], numbers[1:])
    assert cgp.predict(given, field).dims == ("time", "region")
    words = [folder / "input.zarr", tmp_path / "r.nc", *LASSO_FLAGS]
    cli("fit", *words, "--regions", tmp_path / "mask.nc")
    assert_same_fit(cgp.load(tmp_path / "r.nc"), given)

    assert cgp.fit(field, regions=4, **LASSO).sizes["node"] == 4
    assert 1 < cgp.fit(field, regions="auto", **LASSO).sizes["node"] <= len(NODES)


def test_regions_by_label(series):
    labels = dict(zip(NODES, "aabbccdd", strict=True))
    expected = cgp.fit(series, regions=labels, **LASSO)
    assert expected["node"].values.tolist() == list("abcd")
    assert expected["cell_region"].values.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    for regions in (pd.Series(labels), list(labels.values())):
        assert_same_fit(cgp.fit(series, regions=regions, **LASSO), expected)


def test_a_transform_for_each_node(sample, cli, tmp_path):
    folder, _, (data, _) = sample("transforms")
    x = data.to_pandas()
    by_hand = x.assign(
        birch=x["birch"].diff(),
        cedar=x["cedar"].diff().diff(),
        elm=np.log(x["elm"]),
        fir=np.log(x["fir"]).diff(),
        hazel=np.log(x["hazel"]).diff().diff(),
        oak=x["oak"].pct_change().diff(),
        pine=x["pine"].diff(),
    )[2:]
    every = TRANSFORMS | {"pine": "difference"}
    spelled = ",".join(f"{node}={own or 'none'}" for node, own in every.items())
    cli("fit", folder / "input.zarr", tmp_path / "r.nc", *LASSO_FLAGS, "--transform", spelled)
    codes = pd.Series([1, 2, 3, 4, 5, 6, 7, 2], NODES)
    expected = cgp.edges(cgp.fit(by_hand, **LASSO), details=True)
    expected = expected.set_index(["source", "target"]).loc[PLANTED, "strength"]
    for model in (
        cgp.fit(data, transform=every, **LASSO),
        cgp.fit(data, transform=codes, **LASSO),
        cgp.load(tmp_path / "r.nc"),
    ):
        found = cgp.edges(model, details=True).set_index(["source", "target"])
        np.testing.assert_allclose(found.loc[PLANTED, "strength"], expected, atol=0.01)


def test_a_rule_of_steps_goes_round_the_year_and_carries_over_to_like(sample):
    data = sample("where")[2].data
    model = cgp.fit(data, where=RULE, **LASSO)
    assert model.attrs["steps"] == data["time.month"][2:].isin(MONTHS).sum()
    assert_same_fit(cgp.fit(data, like=model), model)
    assert cgp.fit(data, like=model, where=None).attrs["steps"] == len(data) - 2


def test_an_option_that_is_given_wins_over_like(series):
    first = cgp.fit(series, **LASSO)
    assert_same_fit(
        cgp.fit(series, like=first, lambda1=0.3), cgp.fit(series, **LASSO | {"lambda1": 0.3})
    )
    fewer = series.sel(node=NODES[:5])
    assert_same_fit(cgp.fit(fewer, like=first), cgp.fit(fewer, **LASSO))
