"""A look beyond the delays that the tests searched, for an edge that is too strong to pass over.

A node's shocks are what its sure terms leave. Those of a sample of the targets are correlated with
those of every node, at all delays at once, by the fast Fourier transform.
"""

from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from dask_cgp.domains import LONGEST_LAG
from dask_cgp.errors import listing, warn
from dask_cgp.estimators.interface import sample_of_rows
from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.numerics.arrays import TILE_VALUES, TINY_ROOT, Floats, Ints
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.signals import clipped_to_unit
from dask_cgp.numerics.significance import NORMAL_MAD, PLANTED_WEIGHT

# Time: the look takes about so many pairs, which is all of them up to 128 nodes, but no fewer
# targets than this; and so many of the last steps.
PAIRS, FEWEST_TARGETS, MOST_STEPS = 2**14, 4, 2048
# It reaches back by one part in so many of those steps, so that most of them still overlap.
STEPS_PER_DELAY = 4
# An edge is strong if it has half the weight of those that the power check plants. It must also
# pass a z that chance reaches once in a billion tries, of which the look makes under ten million.
STRONG_CORRELATION, FAR_Z = PLANTED_WEIGHT / 2, 6.1
NAMED_DELAYS = 3  # Those of the strongest edges.


def far_delays(evidence: Evidence, names: list[Any]) -> dict[str, Any]:
    """Warn of strong edges at delays that were not searched, and return the model's attrs."""
    tests, problem, runs = evidence.tests, evidence.search.problem, evidence.search.runs
    run_steps = problem.steps if runs is None else int(np.bincount(runs).max())
    reach = min(min(run_steps, MOST_STEPS) // STEPS_PER_DELAY, LONGEST_LAG)
    delays = np.setdiff1d(np.arange(1, reach + 1), evidence.search.tested.delays)
    if not delays.size or problem.nodes < 2:
        return {}
    sample = sample_of_rows(problem, max(PAIRS // problem.nodes, FEWEST_TARGETS))
    # Inside a tuple, the weights reach each block whole.
    given = (tests.matrix(tests.weights * tests.sure),), delays
    blocks = evidence.series.only(sample).map("Looking further back", _best_matches, *given)
    correlation, z, source, delay = np.hstack(blocks)
    is_far = (correlation > STRONG_CORRELATION) & (z > FAR_Z * evidence.placebo.corrections[sample])
    if not (found := np.flatnonzero(is_far)[np.argsort(-correlation[is_far])]).size:
        return {}
    edges = (
        f"{names[int(source[own])]} -> {names[sample[own]]} after {delay[own]:.0f} steps"
        for own in found
    )
    far = sorted(list(dict.fromkeys(delay[found].astype(int).tolist()))[:NAMED_DELAYS])
    warn(
        f"Some series seem to act with a longer delay than was searched: {listing(edges, most=3)}. "
        f"Pass max_delay={far} to test and fit such edges."
    )
    return {"far_delays": far}


def _best_matches(
    series: WideDesign, targets: Ints, weights: tuple[csr_array], delays: Ints
) -> Floats:
    """Return each target's highest correlation with another node, its z, that node, and when."""
    counted = np.flatnonzero(series.live)[-MOST_STEPS:]
    series, (coefs,) = series.last(len(series.live) - counted[0]), weights
    size, best = fft.next_fast_len(len(counted), real=True), np.zeros((4, len(targets)))

    def shocks(nodes: Ints) -> Floats:
        residuals = series.residuals(nodes, coefs[nodes])[:, series.live > 0]
        return clipped_to_unit(residuals).astype(np.float32)

    own_shocks, every = shocks(targets), np.arange(coefs.shape[0])
    for nodes in np.array_split(every, -(-len(every) * size * 8 // TILE_VALUES)):
        spectra = fft.rfft(others := shocks(nodes), size).conj()
        for row, (target, own) in enumerate(zip(targets, own_shocks, strict=True)):
            matches = np.abs(fft.irfft(spectra * fft.rfft(own, size), size).take(delays, axis=1))
            matches[nodes == target] = 0.0
            source, place = np.unravel_index(matches.argmax(), matches.shape)
            if (match := matches[source, place]) > best[0, row]:
                z = _sure_score(own, others[source], int(delays[place]), matches[source])
                best[:, row] = match, z, nodes[source], delays[place]
    return best


def _sure_score(target: Floats, source: Floats, delay: int, matches: Floats) -> float:
    """Return the z of a pair's match at one delay, given its `matches` at all.

    A few coincidences make no link. Nor does a rhythm that shows at all delays, or one that the
    target's own shocks carry on, where the source's go with those in the same step.
    """
    products = target[delay:] * (source - (source @ target) * target)[:-delay]
    error = max(np.linalg.norm(products), np.median(matches) / NORMAL_MAD, TINY_ROOT)
    return float(abs(products.sum()) / error)
