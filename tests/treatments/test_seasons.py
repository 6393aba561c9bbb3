import numpy as np
import pytest
from scipy.signal import butter, filtfilt

import dask_cgp as cgp
from dask_cgp.numerics.spectral_lines import seasonal_lines
from tests.troubles import paired

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_a_narrow_band_is_not_a_season(rng):
    values = filtfilt(*butter(4, [0.02, 0.16], "band"), rng.standard_normal((900, 20)), axis=0)
    assert cgp.fit(values[200:700]).attrs["seasons"] == []


def periods_in(values, positions=None):
    positions = np.arange(len(values)) if positions is None else positions
    found, _ = seasonal_lines((values - values.mean(axis=0))[positions], positions, sharers=2)
    return sorted(1 / frequency for frequency in found)


def with_cycle(rng, period, nodes=10, steps=1500):
    phase = 2 * np.pi * (np.arange(steps)[:, None] / period + rng.random(nodes))
    return paired(rng, nodes, steps)[0] + 2 * np.sin(phase)


@pytest.mark.parametrize("period", [7, 10, 24, 365.25 / 7, 17.3])
def test_a_line_is_found_at_its_period(rng, period):
    exact = period != 17.3  # Any other is a whole number or the calendar's, and is rounded to.
    assert periods_in(with_cycle(rng, period)) == [pytest.approx(period, 1e-9 if exact else 5e-4)]


def test_a_line_is_found_across_a_gap_in_the_clock(rng):
    assert periods_in(with_cycle(rng, 24), np.r_[:700, 763:1500]) == [pytest.approx(24)]


def test_what_one_node_has_or_few_cycles_show_is_no_season(rng):
    values = paired(rng, 10, 1500)[0]
    assert periods_in(values) == []
    values[:, :1] = with_cycle(rng, 24, nodes=1)
    assert periods_in(values) == []
    assert periods_in(with_cycle(rng, 750)) == []


def test_the_highest_rival_is_reported_below_the_bar(rng):
    found, heights = seasonal_lines(with_cycle(rng, 24), np.arange(1500), sharers=2)
    assert [height > 1 for height in heights.values()] == [True, False]
    assert list(heights)[:1] == found
