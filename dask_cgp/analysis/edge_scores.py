"""Evidence for every pair of nodes, in the graph or not."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import dask.array as da
import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.analysis.grids import node_coordinates, pair_coordinates
from dask_cgp.analysis.new_data import match_nodes, open_like
from dask_cgp.choosing.choices import Choices
from dask_cgp.choosing.contest import at_usual_penalty
from dask_cgp.choosing.design import deep_problem, search_in, treatment_of
from dask_cgp.choosing.treatment import placed_on
from dask_cgp.errors import InputError
from dask_cgp.estimators.interface import Estimate, Request, Terms
from dask_cgp.estimators.refined import refined
from dask_cgp.inference.edge_tests import Evidence, run_edge_tests
from dask_cgp.inference.pair_scores import all_pair_scores, first_lag_scores
from dask_cgp.inference.plain_scores import dense_order, with_plain_views
from dask_cgp.io.sources import Data
from dask_cgp.keywords import ReadKeywords
from dask_cgp.model import USED, check_model, dynamics_of
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import FreeTerms, Linearisation
from dask_cgp.numerics.term_columns import Columns
from dask_cgp.options import EstimatorOptions, FitOptions
from dask_cgp.prepare.constraints import EdgesOf, LabelledConstraints
from dask_cgp.prepare.own_gaps import Presence
from dask_cgp.prepare.passes import Passes, Prepared


def edge_scores(model: xr.Dataset, data: Data, **reading: Unpack[ReadKeywords]) -> xr.DataArray:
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
    check_model(model)
    panel, read = open_like(model, data, reading)
    wanted = np.flatnonzero(model["status"].values == USED)
    panel = panel.of_nodes(match_nodes(model, panel)[wanted])
    # Under the model's labels and places, its constraints can be read again.
    labels = xr.Dataset(
        coords=node_coordinates(model), attrs={"node_keys": model.attrs["node_keys"]}
    )
    first = replace(panel.parts[0], coords=labels.isel(node=wanted))
    panel, recorded = (
        replace(panel, parts=[first, *panel.parts[1:]]),
        model.attrs.get("options", {}),
    )
    kept = {n: recorded[n] for n in ("loss", "max_distance", "coordinates") if n in recorded}
    given = (name for name in ("forbidden", "unpenalized") if f"{name}_source" in model)
    kept |= dict.fromkeys(given, EdgesOf(model, wanted))
    choices = Choices.of_model(model).of_nodes(wanted)
    if choices.own_orders is not None:
        kept |= {name: recorded[name] for name in ("lags", "own_lags", "max_delay")}
    options = FitOptions.preparing_like(model.attrs)
    passes = Passes(panel, replace(options, lambda1=0.0, na_values=read.na_values, **kept))
    choices = placed_on(passes, choices)
    score = _at_lag_one if choices.own_orders is None else _at_all_delays
    scores, prepared = score(model, passes, choices, wanted)
    scores = _among_all(scores, wanted[prepared.nodes.used], model.sizes["node"], prepared.presence)
    return xr.DataArray(scores, pair_coordinates(model), ("target", "source"), name="edge_score")


def _at_all_delays(
    model: xr.Dataset, passes: Passes, choices: Choices, wanted: Ints
) -> tuple[da.Array, Prepared]:
    """Repeat the refined method's tests on these data."""
    prepared = deep_problem(passes, choices)
    prepared.report(passes.panel, passes.options)
    used, scale = wanted[prepared.nodes.used], prepared.nodes.scale[prepared.nodes.used]
    factors = model.get("tested_factor_weights")
    stored = None if factors is None else factors.values[:, used] * scale
    search = search_in(prepared, passes, choices, stored)
    dynamics, ones = dynamics_of(model).of_nodes(used, scale), np.ones(len(used))
    noise = model["noise_variance"].values[used] / scale**2
    estimate = Estimate(dynamics.matrices[0], noise, ones, ones, dynamics.c, free=dynamics.free)
    estimate = replace(estimate, free=_with_drivers(model, prepared, used, estimate.free))
    estimate = replace(estimate, thresholds=_thresholds(model, used, scale))
    constraints = LabelledConstraints(passes.panel, passes.options).by_position(
        prepared, quiet=True
    )
    evidence = run_edge_tests(search, constraints, estimate)
    return _ranked(evidence, estimate, Request(EstimatorOptions(), constraints)), prepared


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


def _at_lag_one(
    model: xr.Dataset, passes: Passes, choices: Choices, wanted: Ints
) -> tuple[da.Array, Prepared]:
    if passes.panel.inputs is not None:
        raise InputError('With outside drivers, only method="refined" has scores. Fit with that.')
    prepared = passes.prepare(treatment_of(choices), model.attrs["lags"])
    prepared.report(passes.panel, passes.options)
    problem, used = prepared.problem, wanted[prepared.nodes.used]
    scale, inliers = prepared.nodes.scale[prepared.nodes.used], np.ones(len(used), float)
    dynamics = dynamics_of(model).of_nodes(used, scale)
    if (thresholds := _thresholds(model, used, scale)) is not None:
        problem, clipping = problem.clipped(dynamics, thresholds)
        inliers = clipping.inliers
    if dynamics.c is None:
        rows = problem.regression()
    else:
        rows = problem.linearised(Linearisation(dynamics.matrices[0], dynamics.c))
    known = LabelledConstraints(passes.panel, passes.options).by_position(prepared, quiet=True)
    own = sparse.hstack([known.with_free_diagonal().unpenalized] * len(dynamics.matrices), "csr")
    coefs = sparse.hstack(dynamics.matrices, format="csr")
    scores = rows.lazy_map(first_lag_scores, coefs.shape[1], coefs, own, problem.row_steps)
    return scores * inliers[:, None], prepared


def _with_drivers(
    model: xr.Dataset, prepared: Prepared, used: Ints, free: FreeTerms | None
) -> FreeTerms | None:
    """Put the outside drivers' effects among the free terms, as the fit had them."""
    if (inputs := prepared.nodes.inputs) is None:
        return free
    nodes, count = len(used), len(inputs.names)
    free = free or FreeTerms(csr_array((nodes, nodes)), np.zeros((0, nodes)))
    weights = model["exog_weight"].values[used] * inputs.scale[:, None]
    weights /= prepared.nodes.scale[prepared.nodes.used, None, None]
    columns = Columns(max(free.lags, weights.shape[2] - 1, 1), nodes, len(free.factors), count)
    coefs = columns.moved_from(free.columns, free.coefs)
    target, driver, delay = np.nonzero(weights)
    entries = weights[target, driver, delay], (target, columns.of_driver(delay, driver))
    coefs += csr_array(entries, coefs.shape)
    return FreeTerms(coefs, np.pad(free.factors, ((2 * count, 0), (0, 0))))


def _thresholds(model: xr.Dataset, used: Ints, scale: Floats) -> Floats | None:
    return model["huber_threshold"].values[used] / scale if "huber_threshold" in model else None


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
