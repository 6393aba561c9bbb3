import pytest

import dask_cgp as cgp
from dask_cgp.numerics.solvers import working_set


@pytest.mark.filterwarnings("ignore:.*explosive", "ignore:Placebo")
def test_a_random_walk_draws_a_warning(rng):
    with pytest.warns(cgp.FitWarning, match="random walk.*differences"):
        model = cgp.fit(rng.standard_normal((500, 8)).cumsum(axis=0), lags=1, lambda1=0.05)
    assert model.attrs["random_walks"] >= 6


@pytest.mark.filterwarnings("ignore:.*random walk")
def test_an_explosive_process_draws_a_warning(rng):
    values = rng.standard_normal((200, 3))
    for k in range(1, 200):
        values[k] += 1.03 * values[k - 1]
    with pytest.warns(cgp.FitWarning, match="explosive"):
        model = cgp.fit(values, lags=1, detrend=None, stable=False)
    assert model.attrs["spectral_radius"] == pytest.approx(1.03, abs=0.01)
    assert not model.attrs["stable"]


def test_rows_left_unconverged_are_reported(data, monkeypatch):
    monkeypatch.setattr(working_set, "MAX_PASSES", 1)
    with pytest.warns(cgp.FitWarning, match="did not converge"):
        model = cgp.fit(data, lags=2, method="lasso_var", lambda1=0.01)
    assert not model.attrs["converged"]
    assert model.attrs["max_violation"] > 1e-4
