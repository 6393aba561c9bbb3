"""A z-score for every pair of nodes: its test where it had one, and else from the gradient."""

from collections.abc import Iterator

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.engine.tasks import LazyArray
from dask_cgp.estimators.interface import Estimate
from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.inference.stepwise import plain_tests
from dask_cgp.numerics.arrays import TINY, Floats, Ints
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.significance import sidak
from dask_cgp.numerics.term_columns import Columns


def all_pair_scores(evidence: Evidence, estimate: Estimate) -> LazyArray:
    """Return a lazy (target, source) table of z, at each pair's best delay."""
    search, tests = evidence.search, evidence.tests
    problem, nodes = search.problem, search.problem.nodes
    # A pair of the model is judged at the model's delays, as its z was.
    in_model = np.zeros(len(evidence.z), bool)
    in_model[tests.places(estimate.free_coefs(problem))] = True
    counts = (evidence.sources < nodes) & (in_model | np.isin(evidence.lags, search.fitted.delays))
    order = np.lexsort((-np.abs(evidence.z), ~in_model))
    order = order[counts[order]]
    best = order[np.unique(evidence.pairs[order], return_index=True)[1]]
    places = tests.targets[best], evidence.sources[best]
    tested = csr_array((evidence.z[best], places), shape=(nodes, nodes))
    given = tests.layout, problem.row_steps, evidence.delay_weights, evidence.placebo.corrections
    return problem.free_rows(estimate.later_dynamics).lazy_map(
        _pair_scores, nodes, tests.matrix(tests.weights * tests.sure), tested, *given
    )


def first_lag_scores(
    design: Design, targets: Ints, coefs: csr_array, kept: csr_array, steps: Ints
) -> Floats:
    """Return a z-score for every regressor, testing those in `coefs` given the ones `kept`."""
    scores = np.empty(coefs.shape)
    bar = -special.ndtri(0.5 / coefs.shape[1])  # One regressor in a row passes it by chance.
    for first, tile in _gradient_scores(design, targets, coefs, steps):
        scores[:, first : first + tile.shape[1]] = tile
    for row, target in enumerate(targets):
        columns, held = (m.indices[slice(*m.indptr[row : row + 2])] for m in (coefs, kept))
        moments = design.moments(target, columns)
        scores[row, columns] = plain_tests(moments, np.isin(columns, held), int(steps[target]), bar)
    return scores


def _pair_scores(
    design: Design,
    targets: Ints,
    sure: csr_array,
    tested: csr_array,
    layout: Columns,
    steps: Ints,
    weights: Floats,
    corrections: Floats,
) -> Floats:
    scores = np.zeros((len(targets), layout.sources))
    for first, tile in _gradient_scores(design, targets, sure, steps):
        lag, source = layout.split(first)
        if weight := weights[lag - 1]:
            best = scores[:, source : source + tile.shape[1]]
            z = sidak(tile / corrections[targets, None], weight)
            np.copyto(best, z, where=np.abs(z) > np.abs(best))
    scores[tested.tocoo().coords] = tested.data
    return scores[:, : layout.nodes]


def _gradient_scores(
    design: Design, targets: Ints, coefs: csr_array, steps: Ints
) -> Iterator[tuple[int, Floats]]:
    """Yield each screened regressor's standardised correlation with the residual, in tiles."""
    noise = np.sqrt(np.maximum(design.mean_squares(targets, coefs), TINY) / steps[targets].clip(1))
    for first, tile in design.negative_gradients(targets, coefs, np.zeros(len(targets))):
        yield first, tile / noise[:, None] / design.rms()[first : first + tile.shape[1]]
