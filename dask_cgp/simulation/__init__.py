"""Synthetic processes with a known graph."""

import numpy as np
import xarray as xr

from dask_cgp.domains import MAX_LAGS, check_choice, check_whole
from dask_cgp.estimators.interface import Estimate
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.output import Output
from dask_cgp.io.series_store import chunk_steps, write_blocks
from dask_cgp.keywords import GraphName
from dask_cgp.model import USED, NodeFacts, build_model
from dask_cgp.simulation.process import draw_process, run_process
from dask_cgp.simulation.topologies import TOPOLOGIES


def simulate(
    graph: GraphName = "kr",
    *,
    nodes: int = 1000,
    steps: int = 2000,
    lags: int = 3,
    seed: int = 0,
    store: PathOrUrl | None = None,
    overwrite: bool = False,
) -> tuple[xr.DataArray, xr.Dataset]:
    """Draw one of the paper's random processes, and return its series and the true model.

    The process is stable and in steady state, with unit white noise. It depends on `seed` but
    not on `steps`, so a longer record continues a shorter one.

    Parameters
    ----------
    graph : {"kr", "sbm", "er", "pl"}, default "kr"
        A k-regular ring, a stochastic block model, an Erdos-Renyi graph or a power law.
    nodes : int, default 1000
        The number of series.
    steps : int, default 2000
        The length of each.
    lags : int, default 3
        The order of the process.
    seed : int, default 0
        The same seed gives the same process and series.
    store : str or path-like, optional
        Write the series there as zarr, a chunk at a time.
    overwrite : bool, default False
        Replace series that dask-cgp wrote to `store` before.

    Returns
    -------
    data : xarray.DataArray
        The series `x`, as (time, node); lazy if they went to a `store`.
    truth : xarray.Dataset
        The true model, which serves wherever a fitted one does, but has no q-values.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, truth = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> dict(data.sizes), truth.sizes["edge"]
    ({'time': 50, 'node': 10}, 70)
    """
    name = graph.lower() if isinstance(graph, str) else graph
    check_choice("graph", name, list(TOPOLOGIES))
    check_whole("nodes", nodes, 2)
    check_whole("steps", steps, 1)
    check_whole("lags", lags, 1, MAX_LAGS)
    check_whole("seed", seed, 0)
    output = None if store is None else Output(Location.of(store), "series", overwrite)
    if output:
        output.check()
    rng = np.random.default_rng(seed)
    adjacency, c = draw_process(TOPOLOGIES[name], nodes, lags, rng)
    coords = xr.Dataset(coords={"node": np.arange(nodes)})
    axes = xr.Dataset(coords={"time": np.arange(steps), **coords.coords})
    if output:
        write_blocks(run_process(adjacency, c, steps, chunk_steps(nodes), rng), axes, output)
        data = xr.open_zarr(output.location.store)["x"]
    else:
        (values,) = run_process(adjacency, c, steps, steps, rng)
        data = xr.DataArray(values, axes.coords, ("time", "node"), name="x")
    ones, zeros = np.ones(nodes), np.zeros(nodes)
    facts = NodeFacts(
        coords, np.full(nodes, USED), zeros.astype(int), zeros[None], ones, 0, zeros * np.nan
    )
    attrs = {
        "method": "simulated",
        "graph": name,
        "seed": int(seed),
        "node_keys": ["node"],
        "trend_span": int(steps),
    }
    return data, build_model(
        facts, Estimate(adjacency, ones, zeros, zeros, c), attrs | {"runs_through_gaps": True}
    )
