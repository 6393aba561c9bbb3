"""Evidence for every pair of nodes, in the graph or not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack, get_args

import dask.array as da
import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.analysis.grids import pair_coordinates
from dask_cgp.analysis.new_data import ALL_STEPS, Recent
from dask_cgp.analysis.nonlinear_links import LinearRows
from dask_cgp.analysis.retesting import Retest
from dask_cgp.analysis.same_step import link_scores
from dask_cgp.choosing.contest import at_usual_penalty
from dask_cgp.domains import check_choice
from dask_cgp.engine.rows import lazy_columns
from dask_cgp.errors import InputError
from dask_cgp.estimators.interface import Estimate, Request, Terms
from dask_cgp.estimators.refined import refined
from dask_cgp.inference.edge_tests import Evidence, run_edge_tests
from dask_cgp.inference.pair_scores import all_pair_scores, first_lag_scores
from dask_cgp.inference.plain_scores import dense_order, with_plain_views
from dask_cgp.inference.stepwise import NOTEWORTHY_Z
from dask_cgp.io.sources import Data
from dask_cgp.keywords import EvidenceKind, ReadKeywords
from dask_cgp.model import USED, dynamics_of
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import Linearisation
from dask_cgp.numerics.sparse_rows import side_by_side
from dask_cgp.options import EstimatorOptions
from dask_cgp.prepare.own_gaps import Presence
from dask_cgp.prepare.passes import Prepared


def edge_scores(
    model: xr.Dataset,
    data: Data,
    *,
    kinds: Sequence[EvidenceKind] = ("lagged",),
    **reading: Unpack[ReadKeywords],
) -> xr.DataArray:
    """Score every (target, source) pair by what `data` say for it, given the model.

    A score is signed, and about standard normal where there is no edge. It is for ranking, and
    `edges` for deciding. For the refined method it blends the pair's test with those of plain
    regressions on a few lags, which miss less and are more easily fooled. For the others it is the
    pair's test at lag 1, given the model's other sources.

    Parameters
    ----------
    model : xarray.Dataset
        A model from `fit`, `load` or `simulate`.
    data : path, URL, Dataset, DataArray, DataFrame, array or list
        Series as `fit` takes them. Nodes are matched to the model's by label.
    kinds : sequence of str, default ("lagged",)
        The evidence to rank by: any of "lagged", "nonlinear" as in `nonlinear_links`, and
        "same_step" as in `same_step_links`. Several give the root of the sum of their squares, in
        which the last two count only beyond a z of about 2.5. It has the sign of the lagged score.
    **reading
        `variable`, `time`, `trial` and the reading options of `fit`. Those three, `node` and
        `na_values` default to the fit's own.

    Returns
    -------
    xarray.DataArray
        `edge_score`, as (target, source), and NaN for excluded nodes and for pairs that are never
        seen together. The data are read now; the table, which has N x N entries, is lazy.

    Examples
    --------
    >>> import dask_cgp as cgp
    >>> data, model = cgp.simulate("kr", nodes=10, steps=50, lags=2)
    >>> dict(cgp.edge_scores(model, data).compute().sizes)
    {'target': 10, 'source': 10}
    """
    asked = [kinds] if isinstance(kinds, str) else list(kinds)
    for kind in asked or [""]:
        check_choice("Each of kinds", kind, get_args(EvidenceKind))
    retest, nodes = Retest.of(model, data, reading), model.sizes["node"]
    further = [
        _further_scores(kind, retest, data, reading) for kind in sorted({*asked} - {"lagged"})
    ]
    weigh = _beyond_chance if len({*asked}) > 1 else lambda own: own.power(2)
    squares = sum(map(weigh, further), csr_array((nodes, nodes)))
    scores = lazy_columns(_roots, (squares.tocsc(), model["status"].values == USED), nodes)
    if "lagged" in asked:
        score = _at_lag_one if retest.choices.own_orders is None else _at_all_delays
        lagged, prepared = score(retest)
        lagged = _among_all(lagged, retest.wanted[prepared.nodes.used], nodes, prepared.presence)
        scores = da.copysign(da.hypot(lagged, scores), lagged) if squares.nnz else lagged
    return xr.DataArray(scores, pair_coordinates(model), ("target", "source"), name="edge_score")


def _further_scores(kind: str, retest: Retest, data: Data, reading: ReadKeywords) -> csr_array:
    if kind == "same_step":
        return link_scores(Recent.of(retest.model, data, reading, ALL_STEPS))
    tests, nodes = LinearRows.of(retest).tests(), retest.model.sizes["node"]
    return csr_array((tests["z"], (tests["target"], tests["source"])), (nodes, nodes))


def _beyond_chance(scores: csr_array) -> csr_array:
    """Return twice the log of one plus each link's odds, which are even at a noteworthy z.

    Most pairs have no link of a further kind. Their plain squares would drown a weak edge.
    """
    weighed = scores.copy()
    weighed.data = 2 * np.logaddexp(0, (scores.data**2 - NOTEWORTHY_Z**2) / 2)
    return weighed


def _roots(given: tuple[sparse.csc_array, np.ndarray], columns: slice) -> Floats:
    squares, used = given
    return np.where(used[:, None] & used[columns], np.sqrt(squares[:, columns].toarray()), np.nan)


def _at_all_delays(retest: Retest) -> tuple[da.Array, Prepared]:
    """Repeat the refined method's tests on these data."""
    constraints, estimate = retest.constraints(retest.prepared), retest.estimate
    evidence = run_edge_tests(retest.search, constraints, estimate)
    return _ranked(evidence, estimate, Request(EstimatorOptions(), constraints)), retest.prepared


def _ranked(evidence: Evidence, estimate: Estimate, request: Request) -> da.Array:
    """Blend the tests with plain regressions, which have no factors and one own lag."""
    problem, tested = evidence.search.problem, evidence.search.tested
    lags = max(dense_order(problem), tested.input_lags, 1)
    plain = problem.up_to(lags).with_sources(
        np.zeros((0, problem.nodes)), tuple(range(1, lags + 1))
    )
    terms = Terms(np.ones(problem.nodes, int), input_lags=tested.input_lags)
    request = replace(request, options=replace(request.options, concavity=0.0), fits=terms)
    coefs = refined(plain, at_usual_penalty(plain, request)).free_coefs(plain)
    always = terms.penalty(plain, request.constraints).reductions
    assert always is not None
    return with_plain_views(all_pair_scores(evidence, estimate), plain, coefs, always)


def _at_lag_one(retest: Retest) -> tuple[da.Array, Prepared]:
    model, passes, choices, wanted = retest.model, retest.passes, retest.choices, retest.wanted
    if passes.panel.inputs is not None:
        raise InputError('With outside drivers, only method="refined" has scores. Fit with that.')
    prepared = passes.prepare(choices.pipeline, model.attrs["lags"])
    prepared.report(passes.panel, passes.options)
    problem, used = prepared.problem, wanted[prepared.nodes.used]
    scale, inliers = prepared.nodes.scale[prepared.nodes.used], np.ones(len(used), float)
    dynamics = dynamics_of(model).of_nodes(used, scale)
    if (thresholds := retest.thresholds(used, scale)) is not None:
        problem, clipping = problem.clipped(dynamics, thresholds)
        inliers = clipping.inliers
    if dynamics.c is None:
        rows = problem.regression()
    else:
        rows = problem.linearised(Linearisation(dynamics.matrices[0], dynamics.c))
    known = retest.constraints(prepared)
    own = side_by_side([known.with_free_diagonal.unpenalized] * len(dynamics.matrices))
    coefs = side_by_side(dynamics.matrices)
    scores = rows.lazy_map(first_lag_scores, coefs.shape[1], coefs, own, problem.row_steps)
    return scores * inliers[:, None], prepared


def _among_all(scores: da.Array, used: Ints, nodes: int, presence: Presence | None) -> da.Array:
    """Keep the first lag's columns, and put NaN rows and columns in for the unused nodes."""
    stops = np.cumsum(scores.chunks[0])
    bounds = [0, *used[stops[:-1]], nodes]
    spread = partial(_spread, used=used, bounds=bounds, presence=presence)
    chunks = tuple(np.diff(bounds).tolist()), (nodes,)
    return scores.map_blocks(spread, chunks=chunks, meta=np.empty((0, 0)))


def _spread(
    block: Floats,
    used: Ints,
    bounds: list[int],
    presence: Presence | None,
    block_id: tuple[int, ...] = (),
) -> Floats:
    start, stop = bounds[block_id[0] : block_id[0] + 2]
    spread = np.full((stop - start, bounds[-1]), np.nan)
    rows, block = np.flatnonzero((start <= used) & (used < stop)), block[:, : len(used)]
    if presence:
        block = np.where([presence.apart_from(row) for row in rows.tolist()], np.nan, block)
    spread[np.ix_(used[rows] - start, used)] = block
    return spread
