"""The main job: read, prepare, estimate, label."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr

from dask_cgp.errors import counted, listing, warn
from dask_cgp.estimators import ESTIMATORS
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.io.sources import Data, open_arrays
from dask_cgp.model import build_model
from dask_cgp.options import FitOptions
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.prior import build_prior
from dask_cgp.prepare.problem import prepare
from dask_cgp.progress import showing_progress


def fit(
    data: Data,
    *,
    lags: int = 2,
    method: str = "simplified",
    variable: Hashable | None = None,
    time: Hashable | None = None,
    trial: Hashable | None = None,
    lambda1: float | Literal["auto"] = "auto",
    lambda2: float | Literal["auto"] = "auto",
    detrend: Literal["constant"] | int | None = "constant",
    standardize: bool = True,
    max_gap: int = 5,
    tol: float = 1e-4,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the sparse directed graph of which series drives which.

    The work runs on the active Dask client, or on Dask's threads if there is none.

    Parameters
    ----------
    data
        A path or URL of a zarr store or a CSV file, a Dataset, a DataArray, a DataFrame or a
        (time, node) array; or a list of these, one per separate run.
    lags
        The model order M.
    method
        "simplified", or its first step alone, "lasso_var".
    variable, time, trial
        The names of the variable, of the time dimension and of the dimension of separate runs,
        where they cannot be told. All other dimensions become nodes.
    lambda1, lambda2
        The penalties on the graph and on the filter coefficients. The loss is half the squared
        residuals over the number of steps, so `lambda1` is scikit-learn's `alpha`.
    detrend
        What to take off each series first: "constant", a polynomial degree, or None.
    standardize
        Fit on series of unit variance. Results are in the data's units either way.
    max_gap
        The longest hole, in steps, that is filled by interpolation.
    tol
        The largest violation of the optimality conditions, relative to `lambda1`.
    progress
        Show progress on long work. By default, on a terminal or in a notebook.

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
    options = FitOptions(
        lags=lags,
        method=method,
        variable=variable,
        time=time,
        trial=trial,
        lambda1=lambda1,
        lambda2=lambda2,
        detrend=detrend,
        standardize=standardize,
        max_gap=max_gap,
        tol=tol,
    )
    with showing_progress(progress):
        panel = Panel.of(open_arrays(data, variable, time), time, trial)
        prepared = prepare(panel, options)
        estimate = ESTIMATORS[method](prepared.problem, options, build_prior(panel, prepared))
    attrs = {
        "method": method,
        "options": options.as_record(),
        "lambda1": float(np.median(estimate.penalty)),
        **prepared.attrs,
        **_convergence(estimate, panel.names(prepared.nodes.used), tol),
    }
    return build_model(prepared.nodes, estimate, attrs)


def _convergence(estimate: Estimate, names: list[Any], tol: float) -> dict[str, Any]:
    short = np.flatnonzero(~(estimate.violation <= tol))
    if short.size:
        warn(
            f"{counted(short.size, 'node')} did not converge to tol={tol:g} "
            f"({listing(names[node] for node in short)}); the largest violation is "
            f"{estimate.violation.max():.1e}. Raise tol or lambda1, or standardize."
        )
    return {
        "converged": not short.size,
        "unconverged_nodes": short.size,
        "max_violation": float(estimate.violation.max()),
    }
