"""A column is a label only on evidence. Series that stand still or cycle are fitted."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import dask_cgp as cgp
from tests.io.tables.layouts import BARE
from tests.io.tables.test_wide import DIARY, ROWS, question
from tests.panels import PANEL, STEPS, assert_is_the_panel, understood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
SLOW_SERIES = {
    "pump": lambda rng, n: np.repeat(np.arange(n) % 2, rng.integers(10, 40, n))[:n],
    "policy_rate": lambda rng, n: (
        4 + np.cumsum(rng.choice([-1, 0, 1], n, p=[0.02, 0.96, 0.02])) / 4
    ),
    "promotion": lambda rng, n: (np.arange(n) % 7 >= 5) * 1,
    "failures": lambda rng, n: np.cumsum(rng.random(n) < 0.1),
    "disk_reads": lambda rng, n: (np.arange(n) > rng.integers(10, n - 10)) * rng.integers(1, 9),
    "price": lambda rng, n: np.repeat(rng.integers(90, 130, n), 7)[:n],
    "replicas": lambda rng, n: np.repeat(rng.integers(1, 5, n), rng.integers(10, 40, n))[:n],
    "wave": lambda rng, n: np.sin(np.arange(n) % 24),
}


@pytest.mark.parametrize("is_dated", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_slow_series_is_read_whole(given, seed, is_dated):
    rng, steps = np.random.default_rng(seed), 400
    kinds = rng.choice(list(SLOW_SERIES), rng.integers(2, 20))
    columns = {f"{kind} {n}": SLOW_SERIES[kind](rng, steps) for n, kind in enumerate(kinds)}
    table = pd.DataFrame(columns | {"load": rng.random(steps)}).round(3)
    dates = {"date": pd.date_range("2024", periods=steps)} if is_dated else {}
    panel, said = understood(given(table.assign(**dates)))
    np.testing.assert_array_equal(panel.series.values, table)
    assert len(panel.series.runs) == 1
    assert "Left out" not in said


@pytest.mark.slow
def test_slow_drivers_are_found_and_spare_their_followers_false_edges(rng):
    found = false = false_without = 0
    for kind in 2 * ["pump", "policy_rate", "failures", "price"]:
        driver = SLOW_SERIES[kind](rng, 800)
        cause = np.diff(driver, prepend=0) if kind == "failures" else driver - driver[0]
        pushes = 3 * np.append(0, cause[:-1]) / cause.std()
        noise = lfilter([1], [1, -0.3], rng.standard_normal((800, 3)), axis=0)
        followers = pd.DataFrame(noise + pushes[:, None], columns=[*"abc"])
        sources = cgp.edges(cgp.fit(followers.assign(**{kind: driver})), fdr=0.05)["source"]
        found, false = found + (sources == kind).sum(), false + (sources != kind).sum()
        false_without += len(cgp.edges(cgp.fit(followers), fdr=0.05))
    assert found >= 20  # of 24
    assert false <= 4 < false_without / 4


@pytest.mark.parametrize("column", [ROWS // 40, np.flatnonzero(np.arange(170) ** 2 % 23 > 2) % 10])
def test_what_steps_like_a_label_is_fitted_with_a_note_whose_way_out_works(given, column):
    data = given(BARE.assign(odd=column[:STEPS]))
    panel, said = understood(data)
    assert panel.series.nodes == 5
    assert "Fitted 'odd'" in said
    panel, said = understood(data, variable=list(BARE))
    assert_is_the_panel(panel)
    assert not said


def test_a_pump_draws_no_note(given, rng):
    assert not understood(given(BARE.assign(pump=SLOW_SERIES["pump"](rng, STEPS))))[1]


@pytest.mark.parametrize("name", ["Subject", "participant_id", "session no", "machine_id"])
def test_a_name_of_runs_is_evidence(given, name):
    data = given(BARE.assign(**{name: ROWS // 40}))
    assert f"trial={name!r}" in question(data)
    assert_is_the_panel(understood(data, trial=name)[0], runs=3)
    panel, said = understood(given(PANEL.reset_index().assign(**{name: ROWS // 40})))
    assert_is_the_panel(panel)
    assert repr(name) in said


def test_a_counter_that_starts_again_with_a_column_is_evidence(given):
    diary = DIARY.set_axis(["u", "v", "w", *BARE], axis=1)
    assert "trial='u,v'" in question(given(diary))
    panel, said = understood(given(diary.assign(date=PANEL.index)))
    assert_is_the_panel(panel)
    assert "'u', 'v', 'w'" in said


def test_a_timer_or_a_weekday_beside_a_series_is_no_evidence(given):
    pump, rate = ROWS // 15 % 2, 3 + (ROWS >= 70)
    table = BARE.assign(pump=pump, timer=pump * (ROWS % 15), rate=rate, weekday=ROWS % 7)
    assert {"pump", "rate"} <= {*understood(given(table))[0].names(slice(None))}


def test_a_fact_of_each_run_is_left_out_and_a_stimulus_is_not(given):
    table = BARE.assign(who=ROWS // 40, age=31.5 + ROWS // 40 % 2, light=ROWS // 20 % 2)
    panel, said = understood(given(table), trial="who")
    assert panel.names(slice(None)) == [*BARE, "light"]
    assert "'age'" in said


@pytest.mark.parametrize("column", [ROWS // 40, ROWS % 24])
def test_a_models_nodes_are_series_whatever_they_look_like(rng, column):
    options = {"method": "lasso_var", "lags": 1, "lambda1": 0.1}
    model = cgp.fit(PANEL.assign(batch=rng.random(STEPS)), **options)
    later = PANEL.assign(batch=column)
    assert "batch" not in cgp.fit(later, **options)["node"]
    for again in (cgp.fit(later, like=model), *cgp.fit_windows(later, size=60, like=model)):
        assert again["node"].values.tolist() == [*PANEL, "batch"]
    assert cgp.predict(model, later)[1:].notna().all(axis=None)


def test_drivers_may_stand_still(file):
    holidays = pd.DataFrame({"session": ROWS // 60}, PANEL.index)
    model = cgp.fit(PANEL, exog=file(holidays.to_csv()), lags=1)
    assert model["input"].values.tolist() == ["session"]
