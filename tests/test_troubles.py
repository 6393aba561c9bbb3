"""With no options, the listed edges are true where data break the paper's assumptions."""

import numpy as np
import pytest
from scipy.signal import butter, filtfilt

import dask_cgp as cgp
from jobs import datasets
from jobs.benchmarks.troubles import TROUBLES, troubled
from jobs.scorecard import cases, measures
from tests.reference import pairs
from tests.troubles import SMALL, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def listed_for(values, **options):
    return measures.listed(cgp.fit(values, **options))


@pytest.mark.slow
@pytest.mark.parametrize("trouble", TROUBLES)
def test_edges_are_found_and_few_are_false(trouble):
    process = troubled([trouble], seed=11, **SMALL)
    listed = listed_for(process.values)
    assert len(listed & process.edges) >= 0.85 * len(process.edges)
    # Of about 80 edges, 4 are expected to be false.
    assert len(listed - process.edges) <= 11


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["rhythms", "volatility", "drivers", "shift", "walks", "rare"])
def test_no_graph_gives_next_to_no_edges(trouble):
    assert len(listed_for(troubled([trouble], parents=0, seed=11, **SMALL).values)) <= 2


@pytest.mark.parametrize("lambda1", ["auto", 0.1])
def test_short_noise_has_no_edges(rng, lambda1):
    assert not listed_for(rng.standard_normal((30, 200)), lambda1=lambda1)


@pytest.mark.parametrize("delay", [1, 3, 5])
def test_a_noisy_copy_is_one_edge_with_its_delay(rng, delay):
    source = rng.standard_normal(600)
    copy = 0.8 * np.roll(source, delay) + 0.5 * rng.standard_normal(600)
    table = cgp.edges(cgp.fit(np.column_stack([source, copy])), fdr=0.05, details=True)
    assert table[["source", "target", "lag"]].values.tolist() == [[0, 1, delay]]
    assert table.loc[0, "weight"] == pytest.approx(0.8, abs=0.08)


@pytest.mark.slow
def test_intervals_cover_the_true_weights_under_changing_variance():
    process = troubled(["volatility"], nodes=60, steps=1000, seed=11)
    units = np.linspace(1, 30, 60)
    table = cgp.edges(cgp.fit(process.values * units), fdr=0.05, details=True)
    true = process.filters[0].toarray() * np.divide.outer(units, units)
    table["true"] = true[table["target"], table["source"]]
    table = table[table["true"] != 0]
    assert len(table) > 100
    assert 0.89 < table["true"].between(table["lower"], table["upper"]).mean() < 0.995


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "heading", "words", "recorded", "off"),
    [
        ("cycle", "Seasons", "seasons of 24, 12", "cycle", {"season": None}),
        ("walks", "Walks", "random walk, so", "differenced", {"transform": None}),
        ("wild", "Despiked", "lone reading", "despiked", {"despike": False}),
    ],
)
def test_a_treatment_is_told_recorded_and_can_be_switched_off(
    trouble, heading, words, recorded, off
):
    values = troubled([trouble], nodes=12, steps=1200).values
    with pytest.warns(cgp.FitWarning) as caught:
        model = cgp.fit(values)
    assert any(words in str(warning.message) for warning in caught)
    assert heading in summary_of(model)
    assert recorded in model
    for plain in (cgp.fit(values, **off), cgp.fit(troubled(nodes=12, steps=1200).values)):
        assert heading not in summary_of(plain)
        assert recorded not in plain


def test_the_placebo_corrects_tests_that_are_too_eager(rng):
    values = filtfilt(*butter(4, [0.02, 0.16], "band"), rng.standard_normal((800, 20)), axis=0)
    with pytest.warns(cgp.FitWarning, match="Placebo sources.*corrected"):
        model = cgp.fit(values[200:600])
    assert model.attrs["placebo_spread"] > 1.1
    assert summary_of(model)["q-values"].startswith("corrected for")
    assert len(cgp.edges(model, fdr=0.05)) <= 5
    assert summary_of(cgp.fit(rng.standard_normal((400, 20))))["q-values"].startswith("passed")


def test_q_values_of_a_few_steps_are_not_to_be_trusted(rng):
    with pytest.warns(cgp.FitWarning, match="cannot be trusted"):
        model = cgp.fit(rng.standard_normal((11, 6)))
    assert summary_of(model)["q-values"].startswith("NOT TO BE TRUSTED")


@pytest.mark.realdata
def test_real_series_that_cannot_be_linked():
    assert len(listed_for(cases.across_subjects(11).data)) <= 5
    draw = cases.all_cases()["unlinked: EEG, with edges added"].draw(21)
    values, true = draw.data, draw.edges
    listed = listed_for(values)
    assert len(listed & true) >= 11
    assert len(listed - true) <= 5


@pytest.mark.realdata
def test_rivers_run_downstream():
    gauges, true = datasets.flood()
    listed = pairs(cgp.edges(cgp.fit(gauges), fdr=0.05))
    assert 2 * len(listed & true) / (len(listed) + len(true)) >= 0.25
