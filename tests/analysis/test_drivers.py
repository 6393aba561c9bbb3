import numpy as np
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import dask_cgp as cgp
from jobs.benchmarks.further_questions import autoregression
from tests.drivers import AHEAD, EXACT, STEPS, pairs

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def lagged_drivers(drivers):
    return np.hstack([drivers.shift(lag).fillna(0.0) for lag in range(3)])


@pytest.mark.parametrize("route", ["gram", "wide"])
def test_with_no_penalty_it_is_statsmodels_varx(driven, route):
    data, drivers = driven
    model, table = cgp.fit(data, exog=drivers, route=route, **EXACT), lagged_drivers(drivers)
    theirs = VAR(data.to_numpy(), table[:STEPS]).fit(2, trend="n")
    np.testing.assert_allclose([m.toarray() for m in cgp.filters(model)], theirs.coefs, atol=1e-5)
    for name, expected in (("weight", theirs.params), ("std_error", theirs.stderr)):
        ours = model[f"exog_{name}"].transpose("input_lag", "input", "node").values.reshape(6, 4)
        np.testing.assert_allclose(ours, expected[:6], atol=1e-5)
    predicted = cgp.predict(model, data, exog=drivers)
    np.testing.assert_allclose(predicted[2:], theirs.fittedvalues, atol=1e-4)
    expected = theirs.forecast(data.to_numpy()[-2:], AHEAD, table[STEPS:])
    for given in (drivers, drivers[STEPS:], drivers.to_numpy(), drivers[["price", "rain"]]):
        ahead = cgp.forecast(model, data, steps=AHEAD, exog=given)
        np.testing.assert_allclose(ahead["mean"], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["gram", "wide"])
def test_followers_of_one_driver_seem_linked_until_it_is_given(rng, route):
    driver = autoregression(np.array([[0.6]]), rng.standard_normal((1500, 1)))[:, 0]
    data = np.column_stack([np.roll(driver, n) for n in range(6)]) + rng.standard_normal((1500, 6))
    assert len(pairs(cgp.fit(data, route=route))) >= 4
    model = cgp.fit(data, exog=driver, route=route)
    assert not pairs(model)
    surest = cgp.driver_effects(model).query("weight > 0.5")
    assert surest[["target", "lag"]].to_numpy().tolist() == [[n, n] for n in range(6)]
    assert (abs(surest["weight"] - 1) < 4 * surest["std_error"]).all()


def test_the_default_reports_and_stores_the_effects(driven, tmp_path):
    data, drivers = driven
    model = cgp.fit(data, exog=drivers)
    assert cgp.edges(model, fdr=1e-3)[["source", "target"]].to_numpy().tolist() == [["a", "b"]]
    sure = cgp.driver_effects(model).query("q_value < 1e-3")
    assert sure[["driver", "target", "lag"]].to_numpy().tolist() == [
        ["rain", "a", 0],
        ["price", "c", 1],
    ]
    np.testing.assert_allclose(sure["weight"], [0.8, -0.2], rtol=0.15)
    assert "rain (acts on 1 node)" in str(cgp.summary(model))
    for name in ("m.zarr", "m.nc"):
        cgp.save(model, tmp_path / name)
        xr.testing.assert_equal(cgp.load(tmp_path / name), model)
    error = cgp.score(model, data=data, exog=drivers)["mean_squared_error"]
    assert error == pytest.approx(model["noise_variance"].mean().item(), rel=0.03)
    scores = cgp.edge_scores(model, data, exog=drivers).compute()
    assert scores.sel(target="b", source="a") == scores.max() > 10
    assert (cgp.diagnose(model, data, exog=drivers)["error"] < 1.2).all()
    cgp.report(model, tmp_path / "r.html", data=data, exog=drivers)
    assert "The effects of the outside drivers" in (tmp_path / "r.html").read_text()
