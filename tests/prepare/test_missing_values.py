"""Holes, and values that mean "missing"."""

import warnings

import numpy as np
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.option_sets import MILD_LASSO, ONE_LAG
from tests.panels import PANEL
from tests.reference import assert_same_model, coefficients

OPTIONS = {"lags": 2, "method": "lasso_var", "lambda1": 0.03, "tol": 1e-9}


def said(data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        cgp.fit(data, **options)
    return " ".join(str(warning.message) for warning in caught)


def marked(mark, frame=PANEL):
    frame = frame.copy()
    frame.iloc[[9, 50, 77], 1] = mark
    return frame


@pytest.mark.slow
@pytest.mark.parametrize("mark", [-200, 0, -1, 888.8, 6999, -7.77e7])
@pytest.mark.parametrize("options", [{}, ONE_LAG, ONE_LAG | {"transform": "difference"}])
def test_any_value_that_repeats_far_outside_is_named(mark, options):
    frame = marked(mark, PANEL + 30)
    assert f"Values of {mark:g} in Birch look like marks" in said(frame, **options)
    assert "marks" not in said(frame, na_values=mark, **options)


def test_the_zeros_of_an_idle_machine_are_data():
    is_running = np.arange(len(PANEL)) // 15 % 2
    assert "marks" not in said(PANEL.assign(Birch=PANEL["Birch"] * is_running), **ONE_LAG)
    assert "Values of 0 in Birch" in said(marked(0, PANEL + 30), **ONE_LAG)


def test_ordinary_extremes_are_no_marks(rng):
    shape = 300, 40
    for values in (
        rng.poisson(0.1, shape),
        rng.poisson(3, shape),
        rng.negative_binomial(1, 0.2, shape),
        rng.standard_t(3, shape).round(1),
        rng.gamma(0.3, 9, shape).round(1),
        rng.standard_normal(shape).clip(-1, 1),
    ):
        assert "marks" not in said(values, **ONE_LAG)


@pytest.mark.parametrize("stored", [float(np.float32(-99.99)), -99.989998, -99.99])
@pytest.mark.parametrize("declared", [-99.99, np.float32(-99.99), "-99.989998"])
def test_single_precision_spellings_match(stored, declared):
    assert "Values of -99.99 in" in said(marked(stored), **ONE_LAG)
    assert said(marked(stored), na_values=declared, **ONE_LAG).startswith("Filled 3 missing")


@pytest.mark.parametrize("form", ["csv", "lazy"])
def test_a_declared_mark_that_matches_nothing_is_named(form, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_cgp.engine.series.BLOCK_VALUES", 80)
    marked(-200).astype(object).replace(PANEL.iat[0, 0], "M").to_csv(tmp_path / "x.csv")
    lazy = xr.DataArray(marked(-200), dims=("date", "node")).chunk(date=20)
    data, unmet = (tmp_path / "x.csv", "-999, 'X'") if form == "csv" else (lazy, "-999, 'M', 'X'")
    declared = {"na_values": [-200, -999, "M", "X"]}
    assert f"na_values has {unmet}, which" in said(data, **declared, **ONE_LAG)
    with pytest.warns(cgp.FitWarning, match=f"na_values has {unmet}, which"):
        cgp.convert(data, tmp_path / "z", **declared)


@pytest.mark.parametrize("chunks", [3, 400])
def test_short_holes_are_interpolated_and_counted(data, small_blocks, chunks):
    data[:2, 0] = data[15:20, 1] = data[33:35, 1] = data[-1, 4] = np.nan
    with pytest.warns(cgp.FitWarning, match="Filled 10 missing values .* a, b, e"):
        model = cgp.fit(data.chunk(time=chunks), **OPTIONS)
    by_hand = data.to_pandas().interpolate(limit_direction="both")
    assert_same_model(model, cgp.fit(by_hand, **OPTIONS))
    assert model["filled"].values[:5].tolist() == [2, 7, 0, 0, 1]


def test_a_long_hole_splits_the_series(data, small_blocks):
    data[100:130, 3] = np.nan
    with pytest.warns(cgp.FitWarning, match="Skipped 30 steps"):
        model = cgp.fit(data, **OPTIONS)
    assert_same_model(model, cgp.fit([data[:100], data[130:]], **OPTIONS))


@pytest.mark.parametrize(
    ("steps", "value", "status"),
    [
        (slice(None), 1e9 + 0.1, "constant"),
        (slice(15, None), np.nan, "mostly empty"),
        (slice(None), np.nan, "mostly empty"),
    ],
)
def test_useless_nodes_are_set_aside_but_keep_their_place(data, steps, value, status):
    data[steps, 2] = value
    with pytest.warns(cgp.FitWarning, match=r"Set aside 1 node \(c\)"):
        model = cgp.fit(data, **OPTIONS)
    assert model["status"].values.tolist() == ["used"] * 2 + [status] + ["used"] * 9
    without = coefficients(cgp.fit(data.drop_sel(node="c"), **OPTIONS))
    expected = np.insert(np.insert(without, [2, 13], 0, axis=1), 2, 0, axis=0)
    np.testing.assert_allclose(coefficients(model), expected, atol=1e-7)


def test_a_node_that_varies_only_in_skipped_steps_is_constant(data):
    data[:, 2], data[110, 2], data[100:130, 3] = 0.0, 7.0, np.nan
    with pytest.warns(cgp.FitWarning) as caught:
        model = cgp.fit(data, **OPTIONS)
    assert any("Set aside 1 node (c)" in str(warning.message) for warning in caught)
    assert model["status"].values[2] == "constant"


def test_the_policies_for_holes(data, small_blocks):
    data[:30, 0] = data[100:160, 1] = data[200, 2] = data[390:, 3] = np.nan
    with pytest.warns(cgp.FitWarning):
        fill, split, drop = (
            cgp.fit(data.chunk(time=7), missing=policy, **MILD_LASSO)
            for policy in ("fill", "split", "drop")
        )
    assert_same_model(
        fill, cgp.fit(data.to_pandas().interpolate(limit_direction="both"), **MILD_LASSO)
    )
    assert fill["filled"].sum() == 101
    assert_same_model(split, cgp.fit([data[30:100], data[160:200], data[201:390]], **MILD_LASSO))
    assert drop["status"].values.tolist() == ["holes"] * 4 + ["used"] * 8
    with pytest.raises(cgp.InputError, match="101 missing values in a, b, c, d"):
        cgp.fit(data, missing="raise", **MILD_LASSO)


def test_sentinels_are_suspected_and_can_be_declared(data):
    marked = data.copy()
    marked[[5, 77], 4], data[[5, 77], 4] = -9999, np.nan
    with pytest.warns(cgp.FitWarning, match="-9999 in e look like"):
        cgp.fit(marked, **MILD_LASSO)
    with pytest.warns(cgp.FitWarning, match="Filled 2"):
        model, expected = (
            cgp.fit(marked, na_values=-9999, **MILD_LASSO),
            cgp.fit(data, **MILD_LASSO),
        )
    assert_same_model(model, expected)
    with pytest.warns(cgp.FitWarning, match="the model's forecasts"):
        xr.testing.assert_allclose(cgp.predict(model, marked), cgp.predict(expected, data))


@pytest.mark.slow
def test_scattered_holes_cost_few_edges(rng):
    data, truth = cgp.simulate("kr", nodes=200, steps=2000)
    with pytest.warns(cgp.FitWarning, match="missing values unfilled"):
        holey = cgp.fit(data.where(rng.random(data.shape) > 0.05), lags=3)
    whole, scores = (cgp.score(model, truth, fdr=0.05) for model in (cgp.fit(data, lags=3), holey))
    assert scores["false_share"] < 0.1
    assert scores["miss_rate"] < whole["miss_rate"] + 0.1
