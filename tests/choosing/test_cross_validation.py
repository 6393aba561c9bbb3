import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.ar_model import AutoReg

import dask_cgp as cgp
from dask_cgp.choosing.cross_validation import blocked_folds, train_test_parts
from dask_cgp.numerics import spans


@given(st.lists(st.integers(1, 50), max_size=5), st.integers(1, 10**6))
def test_folds_are_consecutive_blocks_that_cover_every_step(lengths, nodes):
    targets = spans.predictable(spans.end_to_end(np.array([7, *lengths])), 2)
    folds = blocked_folds(targets, nodes)
    steps = [[k for span in part for k in range(*span)] for part in folds.parts]
    assert np.concatenate(steps).tolist() == [k for span in targets for k in range(*span)]
    assert train_test_parts(folds)
    for train, (test,) in train_test_parts(folds):
        assert sorted([*train, test]) == list(range(len(steps)))
        assert abs(len(steps[test]) - folds.steps / 5) < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("route", ["gram", "wide"])
@pytest.mark.parametrize(
    "options", [{"lags": 2}, {"own_lags": 2}, {"lags": 2, "method": "lasso_var"}]
)
def test_the_held_out_error_is_that_of_a_fit_that_ends_sooner(rng, route, options):
    values = rng.standard_normal((3000, 8))
    for step in range(2, 3000):
        values[step] += 0.3 * values[step - 1] - 0.2 * values[step - 2]
        values[step, 1:4] += [0.9, 0.6, 0.3] * values[step - 1, :3]
    values[2400:, 3] = rng.standard_normal(600)  # Only steps that were held out can show this.
    values[:, 5] = 0.0
    model = cgp.fit(values, route=route, **options)
    errors = np.asarray(cgp.predict(cgp.fit(values[:2400], **options), values)) - values
    for node in (0, 1, 2, 3, 7):
        constant, *weights = AutoReg(values[:2400, node], 2).fit().params
        own = values[2400:, node] - constant - np.convolve(values[2398:-1, node], weights, "valid")
        expected = np.mean(errors[2400:, node] ** 2) / np.mean(own**2)
        assert model["held_out_ratio"][node] == pytest.approx(expected, rel=0.06)
    assert np.isnan(model["held_out_ratio"][5])
    ratio = np.exp(np.log(model["held_out_ratio"]).mean())
    assert f"{ratio:.2f} times" in dict(cgp.summary(model).lines)["Held out"]
    assert "held_out_ratio" not in cgp.fit(values, lambda1=0.1, **options)
