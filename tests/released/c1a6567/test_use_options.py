"""The new options that shape a model, wherever they can be given; and all of them in windows."""

import numpy as np
import pytest

import dask_cgp as cgp

from ..cases import NODES, PLANTED
from ..helpers import assert_recorded, assert_same_fit, dense_filters, pairs
from ..test_use_options import without_lambda1
from .cases import DELAY, DELAYED, EVERY_OPTIONS, FREE_TERMS, OWN_LAG, planted
from .helpers import flags, table_of

FIXED = {"lags": 1, "lambda1": 0.15, "factors": 0}


def test_a_call_a_path_a_command_and_a_job_take_the_free_terms(sample, cli, tmp_path):
    store = str(sample("delays")[0] / "input.zarr")
    cli("fit", store, tmp_path / "result", *flags(FREE_TERMS, tmp_path))
    cgp.run({"input": {"url": store}, "model": FREE_TERMS, "output": {"url": str(tmp_path / "g")}})
    (on_a_path,) = cgp.penalty_path(store, [FREE_TERMS["lambda1"]], **without_lambda1(FREE_TERMS))
    stored = cgp.load(tmp_path / "result"), cgp.load(tmp_path / "g")
    for model in (cgp.fit(store, **FREE_TERMS), on_a_path, *stored):
        assert_recorded(model, FREE_TERMS)
        assert (model.attrs["form"], model.sizes["factor"]) == ("free", 1)
        assert pairs(cgp.edges(model)) >= set(planted("delays"))

    plan = cgp.plan(store, **FREE_TERMS)
    assert plan.nodes == len(NODES)
    assert plan.route in cli("plan", store, *flags(FREE_TERMS, tmp_path)).out


def test_own_lags_and_max_delay_each_allow_their_terms(sample):
    data = sample("delays")[2].data
    own = dense_filters(cgp.fit(data, own_lags=OWN_LAG, max_delay=0, **FIXED))
    assert (own[OWN_LAG - 1].diagonal() < -0.1).all()
    assert not (own[1:] * (1 - np.eye(len(NODES)))).any()

    delayed = cgp.edges(cgp.fit(data, own_lags=0, max_delay=DELAY, **FIXED), details=True)
    assert delayed.set_index(["source", "target"])["lag"][DELAYED] == DELAY
    assert delayed["lag"].max() == DELAY


def test_despike(sample):
    data = sample("despiked")[2].data
    cleaned, raw = (cgp.fit(data, despike=despike, **FIXED) for despike in (True, False))
    spiky = ["ash", "elm", "oak"]
    assert (cleaned["despiked"].sel(node=spiky) >= 4).all()
    assert not np.any(raw.get("despiked", 0))
    assert (cleaned["noise_variance"] < raw["noise_variance"] / 2).sel(node=spiky).all()


def test_a_season_is_found_unless_that_is_switched_off(sample):
    data = sample("differences")[2].data
    assert cgp.fit(data, lags=2, lambda1=0.15).attrs["seasons"] == [pytest.approx(12, abs=0.05)]
    plain = cgp.fit(data, lags=2, lambda1=0.15, season=None, transform=None)
    assert not plain.attrs.get("seasons")
    assert not np.any(plain.get("differenced", False))


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize("name", EVERY_OPTIONS)
def test_windows_take_the_options_of_a_fit(name, cli, tmp_path):
    (called,) = cgp.fit_windows("gappy.zarr", size=200, **EVERY_OPTIONS[name])
    size, folder = ["--size", 200], tmp_path / "windows"
    listed = cli("windows", "gappy.zarr", folder, *size, *flags(EVERY_OPTIONS[name], tmp_path))
    (store,) = table_of(listed)["result"]
    for model in (called, cgp.load(store)):
        assert_recorded(model, EVERY_OPTIONS[name])
        if model.attrs["method"] == "refined":
            assert pairs(cgp.edges(model)) >= set(PLANTED)
        else:
            expected = cgp.fit("gappy.zarr", select={"time": "..2021-07-19"}, **EVERY_OPTIONS[name])
            assert_same_fit(model, expected)
