"""The default fit is stable, and that costs next to nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from scipy.signal import lfilter

import dask_cgp as cgp
from dask_cgp.estimators import stability
from dask_cgp.estimators.interface import Estimate
from dask_cgp.model import dynamics_of
from dask_cgp.numerics.graph_filters import coefficient_table
from dask_cgp.numerics.term_columns import Columns

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
AS_THEY_ARE = {"transform": None, "season": None, "despike": False}


def radius_of(dynamics):
    """Return it from the dense companion matrix."""
    width = dynamics.lags * dynamics.nodes
    top = dynamics.step(np.eye(width).reshape(dynamics.lags, dynamics.nodes, width))
    return np.abs(np.linalg.eigvals(np.vstack([top, np.eye(width - dynamics.nodes, width)]))).max()


def random_estimate(rng):
    """A graph process of order 3, with delayed terms and a factor."""
    layout, ones = Columns(3, 6, factors=1), np.ones(6)
    coefs = sparse.csr_array(rng.normal(0, 0.4, (6, layout.width)) * (rng.random((6, 21)) < 0.4))
    estimate = Estimate(coefs, ones, ones, ones, coefficient_table(3, rng.normal(0, 0.3, 7)))
    return estimate.with_free_coefs(coefs, rng.normal(0, 0.4, (1, 6))), coefs, layout


def test_the_gradient_is_that_of_finite_differences(rng):
    (estimate, coefs, layout), start = random_estimate(rng), rng.standard_normal((3, 6))

    def log_size(values):
        own = sparse.csr_array((values, coefs.indices, coefs.indptr), coefs.shape)
        dynamics, past = estimate.with_free_coefs(own, estimate.free.factors).dynamics, start
        for _ in range(20):
            past = np.vstack([dynamics.step(past), past[:-1]])
        return np.log(np.linalg.norm(past)) / 20

    gradient = stability._run(estimate, coefs, layout, start, 20)[1]
    np.testing.assert_allclose(gradient, optimize.approx_fprime(coefs.data, log_size), atol=1e-5)


def test_damping_multiplies_the_radius(rng):
    estimate, coefs, layout = random_estimate(rng)
    damped = stability._damped(estimate, coefs, layout, 0.7)
    assert radius_of(damped.dynamics) == pytest.approx(0.7 * radius_of(estimate.dynamics))


def growing(rng, nodes, steps=300):
    """Every fourth series grows by 1% a step, and drives the next."""
    values = rng.standard_normal((steps, nodes))
    values[:, ::4] = lfilter([1], [1, -1.01], values[:, ::4], axis=0)
    values[1:, 1::4] += 0.3 * values[:-1, ::4]
    return values


@pytest.mark.parametrize(
    ("nodes", "options"),
    [
        (8, {"route": "gram"}),
        (8, {"route": "wide", "factors": 1}),
        (8, {"lags": 3, "own_lags": 0, "max_delay": 0, "factors": 0}),
        (8, {"loss": "huber", "lambda1": 0.05}),
        pytest.param(500, {"lags": 2}, marks=pytest.mark.slow),
    ],
)
def test_an_explosive_estimate_is_made_stable_and_its_tests_are_untouched(rng, nodes, options):
    values = growing(rng, nodes)
    values[100:120, 2] = np.nan
    with pytest.warns(cgp.FitWarning, match='explosive.*stable="auto" gives a stable one'):
        plain = cgp.fit(values, stable=False, **AS_THEY_ARE, **options)
    with pytest.warns(cgp.FitWarning, match="was explosive"):
        model = cgp.fit(values, **AS_THEY_ARE, **options)
    assert 0.99 < radius_of(dynamics_of(model)) < 1 < radius_of(dynamics_of(plain))
    assert model.attrs["stable"]
    assert model.attrs["explosive_radius"] == plain.attrs["spectral_radius"]
    assert "made stable" in str(cgp.summary(model))
    tests = ["source", "target", "z", "q_value", "estimate", "lower", "upper", "doubt"]
    tables = (cgp.edges(m, details=True)[tests].sort_values(tests[:2]) for m in (plain, model))
    pd.testing.assert_frame_equal(*(table.reset_index(drop=True) for table in tables))
    before, after = (
        np.nanmean((cgp.predict(m, values) - values) ** 2, axis=0) for m in (plain, model)
    )
    cost = np.expm1(np.log(after / before).mean())
    assert cost < 0.03
    assert model.attrs["stability_cost"] == pytest.approx(cost, abs=0.005)


def test_where_roots_are_too_many_to_move_the_edges_shrink(rng, monkeypatch):
    """Two series feed each other's growth; a third has a long memory, and no part in that."""
    matrix = np.array([[0.5, 0.6, 0], [0.43, 0.5, 0], [0, 0, 0.9]])
    values = rng.standard_normal((300, 3))
    for step in range(1, len(values)):
        values[step] += matrix @ values[step - 1]
    options = {"lags": 1, "own_lags": 0, "max_delay": 0, "factors": 0, **AS_THEY_ARE}
    plain = cgp.fit(values, stable=False, **options)
    monkeypatch.setattr(stability, "MOST_ROUNDS", 0)
    monkeypatch.setattr(stability, "MOST_DAMPED", 1.0)
    model = cgp.fit(values, **options)
    assert radius_of(dynamics_of(model)) < 1 < radius_of(dynamics_of(plain))
    before, after = (cgp.filters(own)[0].toarray() for own in (plain, model))
    assert 0 < after[0, 1] < before[0, 1]
    assert after[0, 0] > before[0, 0]


def test_the_move_costs_under_twice_what_an_optimisers_does(rng):
    values = lfilter([1], np.poly([1.01, 0.5, -0.3]), rng.standard_normal((300, 2)), axis=0)
    options = {"own_lags": 3, "max_delay": 1, "factors": 0, "lambda1": 1e3, **AS_THEY_ARE}
    model = cgp.fit(values, **options)
    for node, series in enumerate((values - values.mean(axis=0)).T):
        own = np.array([matrix[node, node] for matrix in cgp.filters(model)])
        past = np.column_stack([series[8 - lag : -lag] for lag in range(1, len(own) + 1)])
        inside = {
            "type": "ineq",
            "fun": lambda w, own=own: max(abs(np.roots([1, *-own]))) - max(abs(np.roots([1, *-w]))),
        }

        def error(weights, past=past, series=series):
            return np.mean((series[8:] - past @ weights) ** 2)

        best = optimize.minimize(error, own, constraints=inside, tol=1e-10)
        least = error(np.linalg.lstsq(past, series[8:])[0])
        assert error(own) - least < 2 * (best.fun - least)


def test_a_stable_estimate_is_left_as_it_is(data):
    model, plain = (cgp.fit(data, lags=2, stable=stable) for stable in ("auto", False))
    assert model.equals(plain)
    assert "explosive_radius" not in model.attrs


def test_the_advice_for_other_methods_fits_the_case(rng):
    values = lfilter([1], [1, -1.02], rng.standard_normal((300, 4)), axis=0)
    options = {"method": "lasso_var", "lags": 1, "lambda1": 0.001}
    with pytest.warns(cgp.FitWarning, match='method="refined" gives a stable one.*"difference"'):
        cgp.fit(values, **options)
    with pytest.warns(cgp.FitWarning, match="explosive.*a higher lambda1.$"):
        cgp.fit(values, transform="difference", **options)
