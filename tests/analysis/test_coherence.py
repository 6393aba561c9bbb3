import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from tests.option_sets import EXACT

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


@pytest.mark.parametrize("options", [{"lags": 2, **EXACT}, {}], ids=["VAR", "default"])
def test_coherence_equals_the_dense_formula(small, options):
    hours = pd.date_range("2020-01-01", periods=800, freq="6h")
    model = cgp.fit(pd.DataFrame(small[0], hours), **options)
    found, noise = cgp.directed_coherence(model, frequencies=9), model["noise_variance"].values
    assert (found["frequency"].attrs["units"], found["frequency"][-1]) == (
        "cycles per hour",
        1 / 12,
    )
    for frequency in found["frequency"].values:
        turn = np.exp(-2j * np.pi * frequency * 6)
        terms = (matrix.toarray() * turn**lag for lag, matrix in enumerate(cgp.filters(model), 1))
        table = abs(np.eye(5) - sum(terms)) / np.sqrt(noise)[:, None]
        expected = (table / np.linalg.norm(table, axis=0))[found["target"], found["source"]]
        np.testing.assert_allclose(found.sel(frequency=frequency), expected, rtol=1e-7)


def test_coherence_peaks_at_the_sources_rhythm(rng):
    values = rng.standard_normal((3000, 3))
    for step in range(2, 3000):
        values[step, 0] += 1.8 * np.cos(2 * np.pi / 10) * values[step - 1, 0]
        values[step, 0] -= 0.81 * values[step - 2, 0]
        values[step, 2] += 0.3 * values[step - 1, 0]
    (edge,) = cgp.directed_coherence(cgp.fit(values), fdr=0.01)
    assert (edge["source"], edge["target"]) == (0, 2)
    assert edge.idxmax().item() == pytest.approx(0.1, abs=0.01)
