import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.treatments.spikes import Spikes
from jobs.benchmarks.troubles import troubled
from tests.troubles import SMALL, discoveries, paired, passes_over, with_wild_readings

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_rare_events_that_have_effects_are_not_bad_readings():
    assert "despiked" not in cgp.fit(troubled(["rare"], **SMALL).values)


def test_heavy_tailed_shocks_are_not_bad_readings(rng):
    matrix, values = troubled(nodes=20).filters[0].toarray(), rng.standard_t(3, (1500, 20))
    for step in range(1, 1500):
        values[step] += (matrix - np.diag(matrix.diagonal())) @ values[step - 1]
    assert "despiked" not in cgp.fit(values)


def despiked(values, **options):
    found = Spikes.detect(passes_over(values, **options).record).value
    return found and found.nodes


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("troubles", "expected"),
    [
        ([], False),
        (["volatility"], False),
        (["rare"], False),
        (["rare", "delays"], False),
        (["wild"], True),
        (["wild", "walks"], True),
        (["wild", "rhythms"], True),
    ],
)
def test_only_bad_readings_are_replaced(troubles, expected, seed):
    assert (despiked(troubled(troubles, seed=seed, **SMALL).values) is not None) == expected


def test_a_glitch_that_hits_several_nodes_at_once_is_replaced(rng):
    values = paired(rng, 8, 400)[0]
    values[30::60, :3] += 25
    assert despiked(values).all()


def test_the_decision_counts_the_spikes(rng):
    values = paired(rng, 6, 1000)[0]
    values[[100, 400, 700], [0, 3, 3]] += 30
    decision = Spikes.detect(passes_over(values).record)
    assert decision.tried == {
        "lone": 3,
        "in bursts": 0,
        "driven": 0,
    }


def test_an_irrelevant_driver_does_not_stop_despiking(rng):
    values, true = paired(rng, 20, 1500, 0.25)
    values = with_wild_readings(rng, values)
    model = cgp.fit(values, exog=rng.standard_normal(1500))
    assert model["despiked"].values.tolist() == cgp.fit(values)["despiked"].values.tolist()
    assert len(discoveries(model) & true) >= 9


@pytest.mark.parametrize("delay", [0, 2])
def test_a_holiday_among_the_drivers_is_no_bad_reading(rng, delay):
    values, holidays = paired(rng, 6, 1500)[0], np.arange(1500) % 101 == 50
    values[:, 0] += 25 * np.roll(holidays, delay)
    assert despiked(values)[0]
    assert despiked(values, exog=holidays) is None

    values[[200, 900], [3, 4]] += 30
    assert despiked(values, exog=holidays).tolist() == [False, True, True, True, True, True]
    values[600, 0] -= 30
    with pytest.warns(cgp.FitWarning, match="wild readings were kept in 0,"):
        despiked(values, exog=holidays)
