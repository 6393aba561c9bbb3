"""Links that act within one step, which a lagged graph cannot show."""

from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.analysis.graph import labelled_pairs
from dask_cgp.analysis.new_data import ALL_STEPS, Recent
from dask_cgp.domains import check_number
from dask_cgp.inference.directions import direction_scores
from dask_cgp.inference.partial_correlations import partial_correlations
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.significance import q_values

PAIR_VALUES = 2**20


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
        and its `q_value`. The source is the one that leads a little, and whose shocks look less
        like a mix. `direction_z`, at least 0, says how surely: under 2, that is a guess. It means
        nothing if a hidden driver makes the link. On a grid, each end's coordinates follow.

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


def link_scores(recent: Recent) -> csr_array:
    """Return (target, source) scores. A link's z is shared between its two ways by their odds."""
    source, target, columns = linked_shocks(recent, 1.0, with_z=True)
    forward = special.ndtr(columns["direction_z"])
    shares, nodes = np.sqrt([forward, 1 - forward]), len(recent.predictor.used)
    ends = np.append(target, source), np.append(source, target)
    return csr_array(((shares * np.abs(columns["z"])).ravel(), ends), (nodes, nodes))


def linked_shocks(
    recent: Recent, fdr: float, with_z: bool = False
) -> tuple[Ints, Ints, dict[str, Floats]]:
    """Return the positions of the links' ends, and the further columns of `same_step_links`."""
    used, residuals = np.flatnonzero(recent.predictor.used), recent.shocks("Links")
    links = partial_correlations(residuals[used])
    q = q_values(links.z, len(used) * (len(used) - 1) // 2)
    order = np.argsort(-np.abs(links.correlation), kind="stable")
    order = order[q[order] <= fdr]
    first, second = used[links.first[order]], used[links.second[order]]
    direction, steps = np.zeros(len(first)), recent.complete
    for start in range(0, len(first), size := max(PAIR_VALUES // len(steps), 1)):
        ends = np.array([first[start : start + size], second[start : start + size]])
        now, last = (recent.signal.T[ends][..., steps - lag] for lag in (0, 1))
        direction[start : start + size] = direction_scores(residuals[ends], now, last)
    source, target = np.where(direction >= 0, [first, second], [second, first])
    columns = {"partial_correlation": links.correlation[order], "q_value": q[order]}
    columns |= {"z": links.z[order]} if with_z else {}
    return source, target, columns | {"direction_z": np.abs(direction)}
