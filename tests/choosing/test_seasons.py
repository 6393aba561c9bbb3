import pytest
from scipy.signal import butter, filtfilt

import dask_cgp as cgp

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_a_narrow_band_is_not_a_season(rng):
    values = filtfilt(*butter(4, [0.02, 0.16], "band"), rng.standard_normal((900, 20)), axis=0)
    assert cgp.fit(values[200:700]).attrs["seasons"] == []
