"""The main job: read, prepare, estimate, label."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from dask_cgp.engine.checkpoints import keeping_work
from dask_cgp.errors import InputError
from dask_cgp.estimators import selection
from dask_cgp.io.checkpoint_store import CheckpointStore
from dask_cgp.io.locations import Location, PathOrUrl
from dask_cgp.io.sources import Data, file_versions, open_arrays
from dask_cgp.options import FitOptions, check_number, check_whole
from dask_cgp.prepare.identity import job_identity
from dask_cgp.prepare.job import Job
from dask_cgp.prepare.panel import Panel
from dask_cgp.progress import showing_progress


def fit(
    data: Data,
    *,
    lags: int | Literal["auto"] = "auto",
    method: str = "refined",
    variable: Hashable | Sequence[Hashable] | None = None,
    time: Hashable | None = None,
    trial: Hashable | None = None,
    lambda1: float | Literal["auto"] = "auto",
    lambda2: float | Literal["auto"] = "auto",
    lambda3: float | Literal["auto"] = "auto",
    concavity: float | Literal["auto"] = "auto",
    density: float | None = None,
    l1_ratio: float = 1.0,
    loss: Literal["squared", "huber"] = "squared",
    huber_threshold: float = 1.345,
    a_from: Literal["first", "commutator"] = "first",
    c_from: Literal["data", "filters"] = "data",
    graph: Any = None,
    neighbors: int = 8,
    length_scale: float | None = None,
    forbidden: Any = None,
    unpenalized: Any = None,
    max_distance: float | None = None,
    coordinates: Sequence[str] | None = None,
    detrend: Literal["constant"] | int | None = "constant",
    standardize: bool = True,
    transform: Literal["difference", "log", "log_return"] | None = None,
    season: float | Sequence[float] | None = None,
    missing: Literal["auto", "fill", "split", "drop", "raise"] = "auto",
    max_gap: int = 5,
    tol: float = 1e-4,
    max_iter: int | None = None,
    route: Literal["auto", "gram", "wide"] = "auto",
    checkpoint: "PathOrUrl | None" = None,
    progress: bool | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Find the sparse directed graph of which series drives which.

    The work runs on the active Dask client, or on Dask's threads if there is none.

    Parameters
    ----------
    data
        A path or URL (zarr, NetCDF, CSV, Parquet, Excel), a Dataset, a DataArray, a DataFrame or
        a (time, node) array; or a list of these, one per separate run.
    lags
        The model order M, or "auto" to choose it on held-out steps.
    method
        "refined"; the paper's "simplified", "base" or "extended"; or a baseline: "lasso_var",
        "svar" or "distance".
    variable, time, trial
        The names of the variable, of the time dimension and of the dimension of separate runs,
        where they cannot be told. All other dimensions become nodes.
    lambda1, lambda2, lambda3
        The penalties on the graph, the filter coefficients and the commutators. The loss is half
        the squared residuals over the number of steps, so `lambda1` is scikit-learn's `alpha`.
    concavity
        How fast the refined method's penalty fades for strong edges, from 0, a lasso, to 1.
    density
        The share of all possible edges to keep, in place of `lambda1`.
    l1_ratio
        Below 1, the rest of `lambda1` is a ridge: an elastic net.
    loss, huber_threshold
        "huber" counts residuals linearly beyond this many robust standard deviations.
    a_from, c_from
        The paper's two ways to get A from the filters, and its two ways to get c.
    graph
        A known A, to fit c alone: a model, a `[target, source]` matrix or a list of edges.
    neighbors, length_scale
        The distance graph's neighbours per node, and the unit of d in its `exp(-d^2)`.
    forbidden, unpenalized
        Edges as (source, target) labels, or a table with those columns. None is any other node.
    max_distance, coordinates
        Allow only edges this short: in kilometres between nodes with a latitude and a longitude,
        or else in the unit of the named node coordinates.
    detrend
        What to take off each series first: "constant", a polynomial degree, or None.
    standardize
        Fit on series of unit variance. Results are in the data's units either way.
    transform, season
        Fit differences, logarithms or log returns; take off cycles of these many steps.
        `predict` and `forecast` undo both.
    missing, max_gap
        What to do with holes. "auto" interpolates those of up to `max_gap` steps, skips longer
        ones, and sets a node aside if that would cost too many steps.
    tol
        The largest violation of the optimality conditions, relative to `lambda1`.
    max_iter
        The most rounds or sweeps of an iterative method.
    route
        "gram" reduces the data to their moments; "wide" never forms an N x N matrix.
    checkpoint
        A folder or URL at which to keep finished work. The same call resumes from it.
    progress
        Show progress on long work. By default, on a terminal or in a notebook.
    **reading
        How to read input that does not explain itself: `node`, `attributes`, `na_values`,
        `absent_chunks`, `group`, `sheet`, `header`, `separator`, `decimal`, `date_order` and
        `encoding`; and fsspec's `storage_options`. The manual's page on input describes them.

    Returns
    -------
    The model, to be read with `edges`, `adjacency`, `filters` and `predict`.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, truth = cgp.simulate("kr", nodes=20, steps=4000, lags=2)
    >>> model = cgp.fit(data, lags=2)
    >>> source, target = cgp.edges(model).loc[0, ["source", "target"]]
    >>> bool(cgp.adjacency(truth)[target, source])
    True
    """
    options = FitOptions.among(locals(), **reading)
    with showing_progress(progress), _job(data, options, checkpoint) as job:
        return job.fit(options)


def penalty_path(
    data: Data,
    lambdas: int | Sequence[float] = 20,
    *,
    checkpoint: "PathOrUrl | None" = None,
    progress: bool | None = None,
    **options: Any,
) -> list[xr.Dataset]:
    """Fit a model at each of several values of `lambda1`, reading the data once.

    `lambdas` lists the values, or says how many to spread from a sparse graph to an overfitted
    one. The models come largest penalty first. The other options are those of `fit`.

    >>> import dask_cgp as cgp
    >>> data, _ = cgp.simulate("kr", nodes=20, steps=500, lags=2)
    >>> [model.attrs["lambda1"] for model in cgp.penalty_path(data, [0.1, 0.3], lags=2)]
    [0.3, 0.1]
    """
    if clash := {"lambda1", "density"} & options.keys():
        raise InputError(f"A path sets its own penalties, so it takes no {clash.pop()}.")
    if np.ndim(lambdas):
        lambdas = np.ravel(lambdas).tolist()
        for value in lambdas:
            check_number("Each of lambdas", value, 0.0)
    else:
        check_whole("lambdas", lambdas, 1, 1000, other="or a list of penalties")
        lambdas = np.asarray(lambdas).item()
    fixed = FitOptions.named(lambda1=0.0, **options)
    with showing_progress(progress), _job(data, fixed, checkpoint) as job:
        return [
            job.label(point, replace(fixed, lambda1=point.facts["lambda1"]))
            for point in selection.estimate_path(job.problem, fixed, job.prior, lambdas)
        ]


@contextmanager
def _job(data: Data, options: FitOptions, checkpoint: "PathOrUrl | None") -> Iterator[Job]:
    panel, shelf = Panel.of(open_arrays(data, options), options), None
    if checkpoint is not None:
        name = job_identity(panel, options, file_versions(data, options))
        shelf = CheckpointStore.open(Location.of(checkpoint, options.storage_options), name)
    with keeping_work(shelf):
        yield Job(panel, options)
