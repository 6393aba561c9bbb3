import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import dask_cgp as cgp
from dask_cgp.engine import routes
from dask_cgp.engine.routes import wide_cost
from dask_cgp.numerics.moments import wide_design
from dask_cgp.numerics.moments.wide_design import WideDesign
from tests import reference
from tests.reference import assert_same_model


@pytest.fixture(params=[False, True], ids=["in memory", "in files"])
def wide(request, monkeypatch, tmp_path):
    """Make the wide route use many blocks and tiles, in memory or in scratch files."""

    def small_blocks(shape, options, workers, in_files, *depth):
        cost = wide_cost(shape, options, workers, request.param, *depth)
        return routes.Cost(**vars(cost) | {"block_steps": 130})

    monkeypatch.setattr(routes, "wide_cost", small_blocks)
    monkeypatch.setattr(wide_design, "TILE_VALUES", 1)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        yield tmp_path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "lasso_var", "lambda1": 0.1, "l1_ratio": 0.7},
        {"method": "lasso_var", "lambda1": 0.15, "loss": "huber"},
        {"method": "simplified"},
        {"lambda1": 0.12},
        {"lambda1": 0.1, "max_distance": 4},
    ],
)
def test_both_routes_give_the_same_model(wide, options):
    data = cgp.simulate("kr", nodes=70, steps=400)[0].assign_coords(y=("node", np.arange(70.0)))
    data[50:53, 4] = data[200:220, 9] = np.nan
    data[:, 11], data[:, 12] = 1.0, data[:, 13]
    runs = [data[:310].chunk(time=100, node=30), data[310:]]
    gram, found = (
        cgp.fit(runs, lags=3, detrend=2, route=route, **options) for route in ("gram", "wide")
    )
    assert (gram.attrs["route"], found.attrs["route"]) == ("gram", "wide")
    assert_same_model(found, gram, atol=1e-4)
    if "z" in gram:
        np.testing.assert_allclose(found["z"], gram["z"], atol=1e-2)
    assert not list(wide.iterdir())


@pytest.mark.slow
def test_the_default_and_edge_scores_on_the_wide_route(data, model, wide, monkeypatch):
    assert_same_model(cgp.fit(data, lags=2, route="wide"), model, atol=1e-5)
    expected = cgp.edge_scores(model, data).compute()
    monkeypatch.setattr(routes, "gram_cost", lambda *_: routes.Cost("gram", 2**60, 0, 0, 0))
    xr.testing.assert_allclose(cgp.edge_scores(model, data).compute(), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_nothing_on_the_wide_route_grows_as_n_squared():
    script = """if True:
        import dask, dask_cgp as cgp
        from jobs.benchmarks.harness import peak_memory
        dask.config.set(scheduler="sync")
        for nodes in (2500, 10_000):
            data, _ = cgp.simulate("pl", nodes=nodes, steps=40, lags=2)
            cgp.predict(cgp.fit(data, lags=2, lambda1=1.5, route="wide", tol=0.01), data)
            print(peak_memory())
    """
    small, large = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert large - small < 10_000**2


def test_a_candidate_mask_limits_what_is_screened(monkeypatch):
    screened, screen = [], WideDesign.screen

    def counting(self, targets, *arguments):
        screened.append(len(self.source_nodes))
        return screen(self, targets, *arguments)

    monkeypatch.setattr(WideDesign, "screen", counting)
    values = np.random.default_rng(0).standard_normal((60, 3000))
    data = xr.DataArray(values, {"y": ("node", np.arange(3000))}, ("time", "node"))
    cgp.fit(data, lags=1, method="lasso_var", lambda1=0.3, max_distance=3, route="wide")
    assert 0 < max(screened) < 100


def test_screening_in_integers_finds_the_same_lasso():
    data = cgp.simulate("kr", nodes=420, steps=300)[0]
    options = {"lags": 3, "method": "lasso_var", "lambda1": 0.15, "tol": 1e-8}
    wide, gram = (cgp.fit(data, route=route, **options) for route in ("wide", "gram"))
    assert wide.sizes["edge"] > 2000
    assert_same_model(wide, gram)


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_both_routes_and_a_cluster_give_one_model(free, free_values):
    wide = cgp.fit(free_values, factors=2, route="wide")
    with Client(
        n_workers=2, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ):
        shared = cgp.fit(
            xr.DataArray(free_values, dims=("time", "node")).chunk(time=250), factors=2
        )
    for other in (wide, shared):
        reference.assert_same_model(other, free, atol=1e-4)
        pd.testing.assert_frame_equal(cgp.edges(other, 0.05), cgp.edges(free, 0.05), atol=2e-3)
