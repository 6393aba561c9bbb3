"""The edges' weights in each run by itself, such as in each subject of a study."""

from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.analysis.graph import discovered, labelled_pairs
from dask_cgp.analysis.nonlinear_links import LinearRows
from dask_cgp.analysis.retesting import Retest
from dask_cgp.engine.problem import columns_of
from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.inference.robust_errors import LEAST_KEPT
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.numerics.arrays import ROUNDING, TINY, Floats, Ints
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.sparse_rows import places_of


def edges_by_run(
    model: xr.Dataset, data: Data, *, fdr: float | None = None, **reading: Unpack[ReadKeywords]
) -> pd.DataFrame:
    """Estimate each of the model's edges in each run by itself.

    In each run, a target is regressed on a constant, its own past and the terms that the model
    gives it. So the estimates can be set against what else is known of each subject.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Two or more runs, as `fit` takes them. Nodes are matched to the model's by label.
    fdr : float, optional
        Keep only the edges found at this false discovery rate. The model must have q-values.
    **reading
        `variable`, `time`, `trial`, `exog`, `where` and the reading options of `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each run and edge: `run`, which is the run's label or else its place from 0;
        `source` and `target`; the least-squares `estimate` at the edge's delay, in the data's
        units; and its robust `std_error`. Both are NaN, with a warning, where a run has too few
        steps or its source does not vary. On a grid, each end's coordinates follow.

    Examples
    --------
    >>> import numpy, dask_cgp as cgp
    >>> runs = numpy.random.default_rng(0).normal(size=(3, 2000, 2))
    >>> runs[:, 1:, 1] += numpy.array([[0.2], [0.5], [0.8]]) * runs[:, :-1, 0]
    >>> model = cgp.fit(list(runs), lags=1)
    >>> cgp.edges_by_run(model, list(runs), fdr=0.01)["estimate"].round(1).tolist()
    [0.2, 0.5, 0.8]
    """
    # Only the wide route keeps every step of a long record.
    retest = Retest.of(model, data, reading, route="wide")
    pairs, panel = discovered(model, fdr), retest.passes.panel
    if panel.run_count < 2:
        raise InputError(
            "These data are one run. Pass a list of runs, or name what tells them apart with "
            "trial= (--trial). For stretches of one run, use fit_windows."
        )
    regressions, runs, used = LinearRows.of(retest), retest.search.runs, retest.used
    assert runs is not None
    is_used = np.isin(pairs["source"], used) & np.isin(pairs["target"], used)
    source, target = (np.searchsorted(used, pairs[end][is_used]) for end in ("source", "target"))
    layout = columns_of(retest.search.problem)
    wanted = layout.ones(target, pairs["lag"][is_used], source)
    given = regressions.held, wanted, runs, panel.run_count
    found = np.concatenate(regressions.rows.map("Fitting each run", _by_run, *given))

    targets, terms = places_of(wanted)
    sources, names = layout.split(terms)[1], np.array(panel.run_names, object)
    estimates, errors = found.T.swapaxes(0, 1) * (retest.scale[targets] / retest.scale[sources])
    if (lacking := np.isnan(estimates).any(axis=1)).any():
        warn(
            f"Some edges have no estimate in {counted(int(lacking.sum()), 'run')} "
            f"({listing(names[lacking])}), with too few steps or a source that does not vary."
        )
    ends = np.tile(used[[sources, targets]], len(names))
    columns = {"estimate": estimates.ravel(), "std_error": errors.ravel()}
    table = labelled_pairs(model, ends[0], ends[1], columns)
    table.insert(0, "run", pd.Series(names.repeat(len(sources))).infer_objects())
    return table


def _by_run(
    series: WideDesign, targets: Ints, held: csr_array, wanted: csr_array, runs: Ints, count: int
) -> Floats:
    """Return (wanted term, weight or error, run). `runs` has the run of each predicted step."""
    found = np.full((wanted.nnz, 2, count), np.nan)
    for row in np.flatnonzero(np.diff(wanted.indptr)):
        entries = slice(*wanted.indptr[row : row + 2])
        columns = np.union1d(
            held.indices[slice(*held.indptr[row : row + 2])], wanted.indices[entries]
        )
        places, counts = (
            np.searchsorted(columns, wanted.indices[entries]),
            series.counted(targets[[row]])[0],
        )
        values, own_runs = (
            series.columns(targets[row], columns)[:, counts],
            runs[counts[series.live > 0]],
        )
        for run, first, steps in zip(*np.unique(own_runs, True, return_counts=True), strict=True):
            if steps > len(values) + 1:
                found[entries, :, run] = _regression(values[:, first : first + steps])[places]
    return found


def _regression(values: Floats) -> Floats:
    """Regress the last row on the others and a constant. Return each one's weight and error.

    As in the tests of edges, an error is the larger of the classical one and HC3's.
    """
    centred, steps = values - values.mean(axis=1, keepdims=True), values.shape[1]
    terms, target = centred[:-1], centred[-1]
    influence = np.linalg.pinv(terms.T, rcond=np.sqrt(ROUNDING))
    weights, leverage = influence @ target, 1 / steps + np.einsum("kt,kt->t", influence, terms)
    residual = target - weights @ terms
    classical = (
        (influence**2).sum(axis=1) * (residual @ residual) / max(steps - leverage.sum(), TINY)
    )
    robust = influence**2 @ (residual / (1 - leverage).clip(LEAST_KEPT)) ** 2
    # A term that the others make up, or that does not vary, has no weight of its own.
    is_known = np.isclose(np.einsum("kt,kt->k", influence, terms), 1.0)
    return np.where(is_known, [weights, np.sqrt(np.maximum(classical, robust))], np.nan).T
