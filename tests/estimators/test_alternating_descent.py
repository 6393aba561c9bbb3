import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.estimators import alternating_descent


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
def test_why_a_fit_stopped_is_recorded(data, monkeypatch):
    assert cgp.fit(data, lags=2).attrs["stopped"] == "converged"
    with pytest.warns(cgp.ChoiceWarning, match="stopped before they converged"):
        early = cgp.fit(cgp.simulate(nodes=40, steps=100)[0], lags=3, method="base", lambda1=0.1)
    assert (early.attrs["stopped"], early.attrs["converged"]) == ("early stopping", False)
    calls = iter(range(10**6))
    monkeypatch.setattr(alternating_descent.Objective, "value", lambda *_: float(next(calls)))
    with pytest.warns(cgp.FitWarning, match="shortest step"):
        failed = cgp.fit(data, lags=2, lambda1=0.1, own_lags=0, max_delay=0, factors=0)
    assert (failed.attrs["stopped"], failed.attrs["converged"]) == ("line search failed", False)
    assert "NO (line search failed" in str(cgp.summary(failed))


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_the_extended_descent_is_bounded_on_few_steps(hub_and_shared_shocks):
    options = {"method": "extended", "lambda1": 0.05, "lambda2": 0.0, "max_iter": 6}
    model = cgp.fit(hub_and_shared_shocks[0], lags=2, **options)
    assert np.bincount(model["target"]).max() < 58
    assert model["objective"][-1] < model["objective"][0]
