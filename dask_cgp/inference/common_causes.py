"""Edges that a hidden common cause could account for.

Such a cause shows in the shocks: what the sure terms leave of each node. Where two nodes' shocks
are unrelated, none of these checks applies, so a symmetric or a dense graph is left alone.

- A cause that two nodes share makes each predict the other, as an edge does not (Haufe et al. 2013,
  NeuroImage 64). The weaker direction of such a pair thus measures what a common cause can give
  at those nodes. Other series pass the cause on, so that is the mark for all the nodes' edges.
- A source whose shocks go with those of a stronger source of the same target can borrow from it, up
  to that one's evidence times their correlation: it cancels its noise, or measures the same thing.
- If those two account for most edges, their median is an empirical null (Efron 2004, JASA 99).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.engine.rows import rows_at_once
from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.numerics.arrays import TINY, Flags, Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.significance import LEVEL, SURE_Z
from dask_cgp.numerics.sparse_rows import places_of

# A score clearly exceeds another by this: a one-sided test of their difference. Ablation: "marks".
CLEARLY_MORE = float(-special.ndtri(LEVEL) * np.sqrt(2))
# Time: only so many of a target's strongest sources are taken to lend. Ablation: "lenders".
MOST_LENDERS = 16


@dataclass(frozen=True)
class CommonCauses:
    """A flag for each edge that was examined."""

    both_ways: Flags
    borrowed: Flags
    like_most: Flags


def common_causes(evidence: Evidence, listed: Ints) -> CommonCauses:
    """Examine the terms at these places among the tests."""
    tests, nodes = evidence.tests, evidence.tests.layout.nodes
    scores = np.abs(tests.weights / tests.errors)
    best = evidence.best_of_pairs(np.flatnonzero(evidence.is_edge), scores)
    by_pair = csr_array((scores[best], (tests.targets[best], evidence.sources[best])), (nodes,) * 2)
    mutual = by_pair.minimum(by_pair.T).tocoo()
    edge, lender = _stronger_rivals(evidence, listed, scores)
    ends = np.hstack([mutual.coords, evidence.sources[[listed[edge], lender]]])
    shared, lent = np.split(_shock_correlations(evidence, ends), [mutual.nnz])

    # A cause cannot show more strongly a step later than it does in the same step.
    node, marks = mutual.coords[0], np.zeros(nodes)
    same_step = shared * np.sqrt(evidence.search.problem.row_steps[node])
    np.maximum.at(marks, node, np.minimum(mutual.data, same_step))
    mark = np.maximum(marks[tests.targets[listed]], marks[evidence.sources[listed]])
    own, loans = scores[listed], np.zeros(len(listed))
    np.maximum.at(loans, edge, lent * scores[lender])
    both_ways, borrowed = (mark > 0) & (own < mark + CLEARLY_MORE), own < loans

    null = own[explained := both_ways | borrowed]
    usual = np.median(null) + CLEARLY_MORE if 2 * len(null) > len(own) else 0.0
    return CommonCauses(both_ways, borrowed, ~explained & (own < usual))


def _stronger_rivals(evidence: Evidence, listed: Ints, scores: Floats) -> tuple[Ints, Ints]:
    """Pair places in `listed` with the tests of the same target's stronger, sure sources."""
    targets = evidence.tests.targets
    sure = evidence.best_of_pairs(np.flatnonzero(evidence.is_edge & evidence.tests.sure), scores)
    sure = sure[np.lexsort((-scores[sure], targets[sure]))]
    first, last = np.searchsorted(targets[sure], [targets[listed], targets[listed] + 1])
    edge, rank = np.nonzero(np.arange(MOST_LENDERS) < (last - first)[:, None])
    rival, own = sure[first[edge] + rank], listed[edge]
    kept = (scores[rival] > scores[own]) & (evidence.sources[rival] != evidence.sources[own])
    return edge[kept], rival[kept]


def _shock_correlations(evidence: Evidence, ends: Ints) -> Floats:
    """Return the size of the correlation of each of these (end, pair) nodes, or 0 if not sure."""
    tests, nodes = evidence.tests, evidence.tests.layout.nodes
    pairs, place = np.unique(
        ends.min(axis=0) * np.int64(nodes) + ends.max(axis=0), return_inverse=True
    )
    if not len(pairs):
        return np.empty(0)
    wanted = csr_array((np.ones(len(pairs)), np.divmod(pairs, nodes)), (nodes, nodes))
    # Inside a tuple, the weights reach each block whole.
    weights = (tests.matrix(tests.weights * tests.sure),)
    return np.concatenate(evidence.series.map("Comparing shocks", _correlate, wanted, weights))[
        place
    ]


def _correlate(
    series: WideDesign, targets: Ints, wanted: csr_array, weights: tuple[csr_array]
) -> Floats:
    (rows, partners), found = places_of(wanted), np.zeros(wanted.nnz)
    busy, rows = np.unique_inverse(rows)
    shocks = series.residuals(targets[busy], weights[0][targets[busy]])
    (nodes, partners), size = np.unique_inverse(partners), rows_at_once(len(series.live))
    for start in range(0, len(nodes), size):  # Each partner's shocks are made once.
        others = series.residuals(own := nodes[start : start + size], weights[0][own])
        pairs = np.flatnonzero(partners // size == start // size)
        found[pairs] = _sure_correlations(shocks, rows[pairs], others, partners[pairs] - start)
    return found


@kernel
def _sure_correlations(shocks: Floats, rows: Ints, others: Floats, partners: Ints) -> Floats:
    """Correlate pairs of shocks, on the steps at which both are seen."""
    found = np.zeros(len(rows))
    for pair in range(len(rows)):
        first, second = shocks[rows[pair]], others[partners[pair]]
        total = squares = first_power = second_power = 0.0
        for step in range(len(first)):
            a, b = first[step], second[step]
            total, squares = total + a * b, squares + (a * b) ** 2
            first_power += a * a if b != 0 else 0.0
            second_power += b * b if a != 0 else 0.0
        # The sum is judged by its own terms, so that a few wild steps make no link.
        if abs(total) > SURE_Z * np.sqrt(squares):
            found[pair] = abs(total) / np.sqrt(max(first_power * second_power, TINY))
    return found
