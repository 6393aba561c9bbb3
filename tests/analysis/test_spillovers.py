import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import dask_cgp as cgp
from dask_cgp.analysis import spillovers
from jobs import datasets
from tests.option_sets import EXACT

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


def test_spillovers_equal_statsmodels_decomposition_with_each_node_first(small, monkeypatch):
    values, model, _ = small
    # A generalised shock to a node is its orthogonalised one when it is ordered first.
    orders = [np.roll(np.arange(5), -node) for node in range(5)]
    tables = [VAR(values[:, order]).fit(2, trend="n").fevd(7).decomp[:, -1] for order in orders]
    shares = np.column_stack([np.roll(table[:, 0], node) for node, table in enumerate(tables)])
    shares *= 100 / shares.sum(axis=1, keepdims=True)
    found, others = cgp.connectedness(model, values, steps=7), shares - np.diag(shares.diagonal())
    np.testing.assert_allclose(found["share"], shares, atol=0.01)
    np.testing.assert_allclose(found["to"], others.sum(axis=0), atol=0.01)
    np.testing.assert_allclose(found["from_"], others.sum(axis=1), atol=0.01)
    assert found["total"].item() == pytest.approx(others.sum() / 5, abs=0.01)
    monkeypatch.setattr(spillovers, "MOST_EAGER_NODES", 2)
    lazy = cgp.connectedness(model, values, steps=7)
    assert isinstance(lazy["share"].data, da.Array)
    xr.testing.assert_allclose(lazy.compute(), found)


def test_spillovers_among_more_nodes_than_steps_warn_and_add_up():
    data, model = cgp.simulate("kr", nodes=60, steps=40, lags=2)
    with pytest.warns(cgp.FitWarning, match="by chance"):
        found = cgp.connectedness(model, data)
    shares = found["share"].values
    np.testing.assert_allclose(shares.sum(axis=1), 100)
    np.testing.assert_allclose(found["to"], shares.sum(axis=0) - shares.diagonal())


@pytest.mark.realdata
def test_the_published_total_connectedness():
    data = datasets.PANELS["volatility"]()
    found = cgp.connectedness(cgp.fit(data, lags=4, **EXACT), data, steps=10)
    assert found["total"].item() == pytest.approx(12.59, abs=0.005)


def test_a_sparse_model_names_the_way_to_the_classical_figure(data):
    series = data[:, :3]
    with pytest.warns(cgp.ChoiceWarning, match='classical.*method="lasso_var", lambda1=0'):
        cgp.connectedness(cgp.fit(series, lags=2, lambda1=0.1, factors=0), series)
    with warnings.catch_warnings(action="error"):
        cgp.connectedness(cgp.fit(series, method="lasso_var", lambda1=0, lags=4), series)
