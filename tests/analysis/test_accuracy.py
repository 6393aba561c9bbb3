import numpy as np
import pytest

import dask_cgp as cgp


@pytest.mark.slow
def test_scores_match_dense_counts():
    data, truth = cgp.simulate("er", nodes=50, steps=300, lags=2)
    model = cgp.fit(data, lags=2, method="svar", lambda1=0.15)
    found, true = cgp.adjacency(model).toarray(), cgp.adjacency(truth).toarray()
    has, should = (matrix[~np.eye(50, dtype=bool)] != 0 for matrix in (found, true))
    scores = cgp.score(model, truth, data)
    assert scores["miss_rate"] == pytest.approx((~has)[should].mean())
    assert scores["false_alarm_rate"] == pytest.approx(has[~should].mean())
    assert scores["a_error"] == pytest.approx(((found - true) ** 2).mean())
    assert scores["parameters"] == 2 * np.count_nonzero(found)
    assert scores["mean_squared_error"] == pytest.approx(model["noise_variance"].mean())
