import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp import gsp


def test_shift_and_filters_match_dense_powers(data, model):
    matrix = cgp.adjacency(model).toarray()
    np.testing.assert_allclose(
        gsp.shift(model, data[:, ::-1], 2), data.values @ (matrix @ matrix).T
    )
    np.testing.assert_allclose(
        gsp.graph_filter(model, data.values[0], [1, -2]),
        data.values[0] - 2 * matrix @ data.values[0],
    )


def test_filters_multiply_in_the_fourier_basis(data, model):
    spectrum = gsp.fourier_transform(model, data)
    assert (spectrum["variation"].diff("frequency") > -1e-9).all()
    filtered = gsp.inverse_fourier_transform(
        model, spectrum * gsp.frequency_response(model).sel(lag=2)
    )
    np.testing.assert_allclose(filtered, data.values @ cgp.filters(model)[1].T, atol=1e-9)


def test_a_defective_or_a_large_graph_has_no_basis(data, model, monkeypatch):
    chain = cgp.fit(data, lags=1, graph=np.eye(12, k=1))
    with pytest.raises(cgp.InputError, match="defective"):
        gsp.fourier_basis(chain)
    monkeypatch.setattr(gsp, "MOST_NODES", 5)
    with pytest.raises(cgp.InputError, match="limited to 5"):
        gsp.fourier_basis(model)
