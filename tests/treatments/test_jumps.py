import numpy as np
import pytest
import xarray as xr
from scipy.sparse import csr_array

import dask_cgp as cgp
from dask_cgp.numerics.segmentation import jump_steps
from dask_cgp.treatments.jumps import PRICE_OF_PROOF, Jumps
from dask_cgp.treatments.treatment import Steps
from jobs.benchmarks import records
from jobs.benchmarks.troubles import troubled
from tests.reference import assert_same_model
from tests.troubles import decision, discoveries, paired, sought, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_jumps_are_placed_where_they_are(rng):
    series = paired(rng, 1, 2000)[0][:, 0]
    series += np.repeat([0, 6, -2, 5, -2], [300, 700, 500, 60, 440])
    series[100:180] = np.nan
    assert jump_steps(series, PRICE_OF_PROOF).tolist() == [300, 1000, 1500, 1560]


@pytest.mark.parametrize(
    "trouble", ["rhythms", "drivers", "walks", "rare", "volatility", "heavy tails", "smoothing"]
)
def test_nothing_else_passes_for_jumps(trouble):
    for seed in range(3):
        assert sought(Jumps, troubled([trouble], nodes=30, seed=seed).values).value is None


def test_own_jumps_make_no_edges_and_are_followed(rng, small_blocks):
    values, true = paired(rng, 12, 2000)
    jumping = records.jumps(values, rng)
    with pytest.warns(cgp.ChoiceWarning, match="jumps in level.*transform=None"):
        model = cgp.fit(jumping)
    assert discoveries(model) == true
    assert len(decision(model, "jumps")["value"]) == 12
    assert "Jumps" in summary_of(model)
    assert "jumps" not in cgp.fit(jumping, transform=None)
    lazy = xr.DataArray(jumping, dims=("time", "node")).chunk(time=300)
    assert_same_model(cgp.fit(lazy, like=model), model, atol=1e-4)

    later = records.jumps(paired(rng, 12, 2000)[0], rng)
    assert discoveries(cgp.fit(later, like=model)) >= true
    assert np.nanmean((cgp.predict(model, later) - later) ** 2) < 1.15
    ahead = cgp.forecast(model, values + 50 * (np.arange(2000) > 1900)[:, None], steps=30)
    np.testing.assert_allclose(ahead["mean"][-1], 50, atol=1.5)


def test_a_step_in_a_driver_is_left_to_that_driver(rng):
    policy = (np.arange(1500) >= 700).astype(float)
    model = cgp.fit(paired(rng, 8, 1500, 0)[0] + 3 * policy[:, None], exog=policy, lags=1)
    effects = model["exog_weight"].values.sum(axis=(1, 2))
    np.testing.assert_allclose(effects, 3 * (1 - 0.4), atol=0.3)


def test_jumps_come_off_any_block_alike():
    jumps = Jumps(np.array([2, 1]), csr_array(([1.0, 2.0, -3.0], ([0, 0, 1], [2, 5, 4])), (2, 8)))
    values = np.column_stack([np.repeat([0.0, 1, 3], [2, 3, 3]), np.repeat([0.0, -3], 4)])
    steps = Steps(np.arange(8) > 0, np.arange(8), np.zeros(8, int))
    for first, stop in ((0, 8), (3, 5), (6, 8)):
        assert (jumps.apply(values[first:stop], steps.between(first, stop)) == [3, -3]).all()
