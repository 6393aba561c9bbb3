import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from tests.analysis.gaussian import chain, conditioned, filters_of, response_matrix

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
STEPS = 6


@pytest.fixture(scope="module")
def dated():
    days = pd.date_range("2020-01-01", periods=3000)
    table = pd.DataFrame(chain(np.random.default_rng(0), shared=2.0), days, list("abcd"))
    return cgp.fit(table, lags=1, factors=0), table


@pytest.mark.parametrize("holds", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_scenarios_are_those_of_a_dense_joint_normal(seed, holds):
    data, model = cgp.simulate("er", nodes=8, steps=30, lags=2, seed=seed)
    rng, said = np.random.default_rng(seed), np.full((STEPS, 8), np.nan)
    said[1:4, 2], said[4, [0, 5]] = rng.normal(0, 3, 3), rng.normal(0, 3, 2)
    is_held = ~np.isnan(said) & (np.arange(8) == 2) & holds
    given, hold = np.where(is_held, np.nan, said), np.where(is_held, said, np.nan)
    bands = cgp.forecast(model, data, steps=STEPS, given=given, hold=hold)

    # A value that is held has no drivers, so to know it tells nothing of them.
    cut = np.vstack([np.ones((2, 8), bool), is_held])
    responses = response_matrix(filters_of(model), STEPS + 2, cut)
    covariance = responses * np.tile(model["noise_variance"].values, STEPS + 2) @ responses.T
    means, spreads = conditioned(covariance, np.vstack([data.values[-2:], said]))[:, 2:]
    np.testing.assert_allclose(bands["mean"], means, atol=1e-5)
    np.testing.assert_allclose((bands["upper"] - bands["lower"]) / 2 / 1.96, spreads, atol=2e-3)


def test_to_know_a_value_moves_its_drivers_and_twins_and_to_set_it_does_not(dated):
    model, table = dated
    plain = cgp.forecast(model, table, steps=3)["mean"].to_pandas()
    given, held = (
        cgp.forecast(
            model, table, steps=3, **{how: {"b": [np.nan, plain["b"].iloc[1] + 5, np.nan]}}
        )["mean"].to_pandas()
        - plain
        for how in ("given", "hold")
    )
    assert given["a"].iloc[0] == pytest.approx(5 * 0.8 / 1.64, rel=0.1)
    assert given["d"].iloc[0] == pytest.approx(2 * 5 * 0.8 / 1.64, rel=0.15)
    np.testing.assert_allclose(held[["a", "d"]], 0, atol=0.02)
    np.testing.assert_allclose([given["c"].iloc[2], held["c"].iloc[2]], 4, rtol=0.1)


def test_every_way_to_give_values_agrees(dated, tmp_path):
    model, table = dated
    ahead = pd.date_range(table.index[-1], periods=4)[1:]
    sparse = pd.DataFrame({"b": [4.0, 2.0]}, ahead[[2, 1]])
    (tmp_path / "known.csv").write_text(
        f"Day;b\n{ahead[1]:%Y-%m-%d};2,0\n{ahead[2]:%Y-%m-%d};4,0\n"
    )
    expected = cgp.forecast(model, table, steps=3, given={"b": [np.nan, 2, 4]})
    assert expected["upper"].sel(node="b").values[1:].tolist() == [2, 4]
    for given in (
        sparse,
        sparse["b"],
        {"b": sparse["b"]},
        sparse.reset_index(),
        pd.DataFrame({"b": [np.nan, 2, 4], "a": np.nan}),
        xr.DataArray(sparse, dims=("time", "node")),
        tmp_path / "known.csv",
    ):
        xr.testing.assert_allclose(cgp.forecast(model, table, steps=3, given=given), expected)


def test_a_walk_that_is_given_carries_on_from_there(rng):
    walks = np.exp(chain(rng, 500).cumsum(axis=0) / 100)
    model = cgp.fit(walks, transform="log_return", lags=1, factors=0, detrend=None)
    bands = cgp.forecast(model, walks, steps=3, given={3: [np.nan, 2 * walks[-1, 3], np.nan]})
    np.testing.assert_allclose(bands["mean"][:, 3] / walks[-1, 3], [2**0.5, 2, 2], rtol=0.05)
    with pytest.raises(cgp.InputError, match="no logarithm, for 3"):
        cgp.forecast(model, walks, hold={3: -1.0})


def test_influence_passes_through_nodes_that_are_missing(dated):
    model, table = dated
    later = pd.DataFrame({"a": 10.0, "d": 0.0}, pd.date_range(table.index[-1], periods=9)[1:])
    longer = pd.concat([table, later])
    for found in (
        cgp.forecast(model, longer, steps=1)["mean"].values[0],
        cgp.predict(model, longer).values[-1],
    ):
        np.testing.assert_allclose(found[1:3], [8, 6.4], rtol=0.1)
    # What c turns out to be tells of the b that was not seen, but not of a, which was.
    bands = cgp.forecast(model, longer, steps=1, given={"c": 0.0})
    np.testing.assert_allclose(bands["mean"].values[0, 1:3], [8, 0], atol=0.8)


@pytest.mark.parametrize(
    ("said", "message"),
    [
        ({"hold": {"z": 1}}, "hold names nodes that the data lack: z"),
        ({"hold": {"a": [1, 2]}}, "one for each of the 3 steps"),
        ({"given": {"a": "high"}}, "needs a number for a"),
        ({"given": {"a": np.inf}}, "infinite"),
        ({"given": {"a": 1}, "hold": {"a": 1}}, "both given and held"),
        ({"given": np.zeros((3, 2))}, "a column for each node"),
        ({"given": pd.DataFrame({"a": [1.0]}, [pd.Timestamp("1999")])}, "None of the times"),
    ],
)
def test_bad_scenarios_are_refused(dated, said, message):
    with pytest.raises(cgp.InputError, match=message):
        cgp.forecast(*dated, steps=3, **said)


def test_rows_beyond_the_forecast_are_named(dated):
    with pytest.warns(cgp.FitWarning, match="Left out 2 rows of given"):
        cgp.forecast(*dated, steps=3, given=pd.DataFrame({"a": np.ones(5)}))
