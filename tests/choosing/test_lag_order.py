import pytest

import dask_cgp as cgp
from tests import reference


@pytest.mark.slow
@pytest.mark.parametrize("lags", [1, 2, 3])
def test_the_order_is_found_and_said(lags):
    data = cgp.simulate("kr", nodes=60, steps=3000, lags=lags)[0]
    with pytest.warns(cgp.FitWarning, match=f"Chose lags={lags} "):
        model = cgp.fit(data)
    assert model["order"].values.tolist() == list(range(1, lags + 3))
    reference.assert_same_model(model, cgp.fit(data, lags=lags), atol=0.02)
