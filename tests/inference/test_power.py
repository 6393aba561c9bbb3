"""What the fit says of edges that it would miss, and the remedies that it names."""

import re
import warnings

import numpy as np
import pytest

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from jobs.scorecard.cases import drawn_together, low_passed
from tests.reference import pairs

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
BLIND = "An absent edge means little"
QUICK = {"lags": 1, "factors": 0}


@pytest.mark.parametrize("route", ["gram", "wide"])
@pytest.mark.parametrize("record", ["whole", "gaps", "runs", "drivers"])
def test_a_clean_process_has_full_power(rng, record, route):
    values, options = troubled(nodes=12, steps=1000).values, {"route": route}
    if record == "gaps":
        values[100:200, ::2] = np.nan
    elif record == "drivers":
        options["exog"] = rng.standard_normal(1000)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = cgp.fit(np.split(values, 20) if record == "runs" else values, **options, **QUICK)
    assert model.attrs["power"] >= 0.9
    assert not [own for own in caught if BLIND in str(own.message)]
    assert "Power      the tests found" in str(cgp.summary(model))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_power_is_the_share_that_a_fit_finds_of_such_edges():
    """On 70 steps about half are found, so neither end would pass for right."""
    stated, found = [], []
    for seed in range(30):
        values = np.random.default_rng(seed).standard_normal((71, 8))
        stated.append(cgp.fit(values[1:], **QUICK).attrs["power"])
        values[1:, 1] += 0.4 * values[:-1, 0]
        found.append((0, 1) in pairs(cgp.edges(cgp.fit(values[1:], **QUICK), fdr=0.05)))
    assert 0.15 < np.mean(stated) < 0.7
    assert np.mean(stated) == pytest.approx(np.mean(found), abs=0.25)


def test_too_few_steps_are_named_everywhere_and_the_number_asked_for_is_enough(rng, tmp_path):
    values = rng.standard_normal((400, 30))
    with pytest.warns(cgp.FitWarning, match=f"{BLIND}.*steps are too few") as caught:
        model = cgp.fit(values[:50], **QUICK)
    cgp.save(model, tmp_path / "result.zarr")
    model = cgp.load(tmp_path / "result.zarr")
    assert model.attrs["power"] < 0.5
    assert "LOW, so an absent edge means little" in str(cgp.summary(model))
    assert BLIND in cgp.report(model).html
    (needed,) = re.findall(r"about (\d+)\.", " ".join(str(own.message) for own in caught))
    assert cgp.fit(values[: int(needed)], **QUICK).attrs["power"] >= 0.5


@pytest.mark.slow
def test_the_noise_that_is_named_for_filtered_series_shows_their_edges(rng):
    draw = low_passed(0)
    with pytest.warns(cgp.FitWarning) as caught:
        blind = cgp.fit(draw.data)
    assert blind.attrs["power"] < 0.5 > len(pairs(cgp.edges(blind, fdr=0.05))) / len(draw.edges)
    (size,) = re.findall(r"white noise of (\d+)%", " ".join(str(own.message) for own in caught))
    noise = int(size) / 100 * draw.data.std(axis=0) * rng.standard_normal(draw.data.shape)
    with warnings.catch_warnings(action="ignore"):
        found = pairs(cgp.edges(cgp.fit(draw.data + noise), fdr=0.05))
    assert len(found & draw.edges) >= 0.8 * len(draw.edges)


@pytest.mark.parametrize("route", ["gram", "wide"])
def test_a_far_delay_is_named_and_then_found(rng, route):
    values = troubled(nodes=6, steps=1500, parents=0).values
    values[57:, 4] -= 0.5 * values[:-57, 1]
    with pytest.warns(cgp.FitWarning, match=r"1 -> 4 after 57 steps\. Pass max_delay=\[57\]"):
        model = cgp.fit(values, route=route, factors=0)
    assert "max_delay=[57]" in str(cgp.summary(model))
    table = cgp.edges(cgp.fit(values, max_delay=[57], factors=0), fdr=0.001)
    assert table[["source", "target", "lag"]].values.tolist() == [[1, 4, 57]]


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_coincidences_and_rhythms_are_no_far_delays(rng):
    records = [
        troubled([kind], nodes=12, steps=800).values for kind in ("rare", "rhythms", "cycle")
    ]
    for values in (*records, 1.0 * (rng.random((400, 40)) < 0.01)):
        assert "far_delays" not in cgp.fit(values, **QUICK).attrs


def test_walks_that_are_mostly_tied_are_fitted_as_they_are():
    draws = [drawn_together(seed) for seed in range(3)]
    with warnings.catch_warnings(action="ignore"):
        found = [pairs(cgp.edges(cgp.fit(own.data, lags=2, factors=0), fdr=0.05)) for own in draws]
    assert sum(len(own & draws[0].edges) for own in found) >= 23
    assert sum(len(own - draws[0].edges) for own in found) <= 4


def test_one_tie_among_many_walks_is_named_and_none_is_made_up(rng):
    values = rng.standard_normal((1000, 12)).cumsum(axis=0)
    assert cgp.fit(values, lags=2, factors=0)["differenced"].all()
    values[:, :2] = drawn_together(0).data[:, :2]
    with pytest.warns(cgp.FitWarning, match=r"tied to another \(1 to 0\).*transform=None"):
        cgp.fit(values, lags=2, factors=0)
    with warnings.catch_warnings(action="ignore"):
        model = cgp.fit(values, lags=2, factors=0, transform=None)
    assert (0, 1) in pairs(cgp.edges(model, fdr=0.05))
