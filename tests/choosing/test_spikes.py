import numpy as np
import pytest

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from tests.troubles import SMALL

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_rare_events_that_have_effects_are_not_bad_readings():
    assert "despiked" not in cgp.fit(troubled(["rare"], **SMALL).values)


def test_heavy_tailed_shocks_are_not_bad_readings(rng):
    matrix, values = troubled(nodes=20).filters[0].toarray(), rng.standard_t(3, (1500, 20))
    for step in range(1, 1500):
        values[step] += (matrix - np.diag(matrix.diagonal())) @ values[step - 1]
    assert "despiked" not in cgp.fit(values)
