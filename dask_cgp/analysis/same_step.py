"""Links that act within one step, which a lagged graph cannot show."""

from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.analysis.graph import labelled_pairs
from dask_cgp.analysis.new_data import ALL_STEPS, Recent
from dask_cgp.inference.partial_correlations import partial_correlations
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.significance import q_values
from dask_cgp.options import check_number

PAIR_VALUES = 2**22


def same_step_links(
    model: xr.Dataset, data: Data, *, fdr: float = 0.05, **reading: Unpack[ReadKeywords]
) -> pd.DataFrame:
    """List the pairs whose shocks are linked given all the others, strongest first.

    Where influence is faster than the sampling, it shows here and not among the edges. So does a
    hidden driver of both. It takes the last 16 million values of the data.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. Nodes are matched to the model's by label.
    fdr : float, default 0.05
        The false discovery rate, over all pairs.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row per pair: `source`, `target`, the `partial_correlation` of their one-step residuals,
        and its `q_value`. The pair points the way in which the last step predicts better, and
        `direction_z`, at least 0, is by how many standard errors: under 2, that is a guess. On a
        grid, each end's coordinates follow.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=500, lags=2)
    >>> list(cgp.same_step_links(model, data))
    ['source', 'target', 'partial_correlation', 'q_value', 'direction_z']
    """
    check_number("fdr", fdr, 0.0, 1.0)
    source, target, columns = linked_shocks(Recent.of(model, data, reading, ALL_STEPS), fdr)
    return labelled_pairs(model, source, target, columns)


def linked_shocks(recent: Recent, fdr: float) -> tuple[Ints, Ints, dict[str, Floats]]:
    """Return the positions of the links' ends, and the further columns of `same_step_links`."""
    used, residuals = np.flatnonzero(recent.predictor.used), recent.shocks("Links")
    links = partial_correlations(residuals[used])
    q = q_values(links.z, len(used) * (len(used) - 1) // 2)
    order = np.argsort(-np.abs(links.correlation), kind="stable")
    order = order[q[order] <= fdr]
    first, second = used[links.first[order]], used[links.second[order]]
    forward, back = (
        _lagged_z(recent, residuals, *ends) for ends in ((first, second), (second, first))
    )
    direction = (np.abs(forward) - np.abs(back)) / np.sqrt(2)
    source, target = np.where(direction >= 0, [first, second], [second, first])
    columns = {"partial_correlation": links.correlation[order], "q_value": q[order]}
    return source, target, columns | {"direction_z": np.abs(direction)}


def _lagged_z(recent: Recent, residuals: Floats, sources: Ints, targets: Ints) -> Floats:
    """Return the z of each source's last value in its target's regression, given the target's."""
    last, scores = recent.signal[recent.complete - 1].T, [np.empty(0)]
    matrix, size = recent.predictor.dynamics.matrices[0], max(PAIR_VALUES // last.shape[1], 1)
    for start in range(0, len(sources), size):
        source, target = sources[start : start + size], targets[start : start + size]
        cause, own, left = last[source], last[target], residuals[target]
        cause -= own * ((cause * own).sum(axis=1) / (own**2).sum(axis=1).clip(1e-300))[:, None]
        sizes = np.linalg.norm(cause, axis=1).clip(1e-150)
        along = (cause * left).sum(axis=1) / sizes + matrix[target, source] * sizes
        scores.append(along / left.std(axis=1).clip(1e-150))
    return np.concatenate(scores)
