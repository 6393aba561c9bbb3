import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

import dask_cgp as cgp


def test_diagnostics_match_statsmodels_and_find_what_is_wrong(data, model, rng):
    found = cgp.diagnose(model, data)
    residuals = (data - cgp.predict(model, data))[2:, 0].values
    assert found["memory_p"][0] == pytest.approx(
        acorr_ljungbox(residuals, [12])["lb_pvalue"].item()
    )
    np.testing.assert_allclose(found["own_past_error"], model["own_past_variance"])
    assert found.attrs["findings"] == []
    spoiled = {
        "memory": 3 * np.sin(np.arange(400))[:, None] * np.ones(12),
        "heavy tails": 3 * rng.standard_t(2, (400, 12)),
        "together": 3 * rng.standard_normal((400, 1)),
    }
    for words, extra in spoiled.items():
        assert words in " ".join(cgp.diagnose(model, data + extra).attrs["findings"])
