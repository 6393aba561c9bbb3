"""An order of the nodes that puts linked ones side by side."""

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy, vq
from scipy.sparse import csgraph

from dask_cgp.numerics.arrays import Floats, Ints

MOST_CLUSTERED = 500
DIMENSIONS, SMOOTHINGS, GROUPS = 12, 60, 200


def clustered(source: Ints, target: Ints, strength: Floats, count: int) -> Ints:
    if count < 3:
        return np.arange(count)
    links = sparse.csr_array((np.abs(strength), (target, source)), shape=(count, count))
    links = links + links.T
    if count <= MOST_CLUSTERED:
        distances = (links.max() - links.toarray())[np.triu_indices(count, 1)]
        tree = hierarchy.linkage(distances, "average", optimal_ordering=True)
        return hierarchy.leaves_list(tree)

    def spread(order: Ints) -> float:
        places = np.argsort(order)
        return float(np.abs(strength) @ np.log1p(np.abs(places[source] - places[target])))

    # A sweep suits chains and grids, and finds nothing among communities.
    sweep = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    return min(sweep, _by_communities(links), key=spread)


def _by_communities(links: sparse.csr_array) -> Ints:
    """Average random values over neighbours until a community's agree, and cluster those."""
    rng, count = np.random.default_rng(0), links.shape[0]
    totals = links.sum(axis=1)[:, None]
    totals = totals + (totals.mean() or 1.0)  # Or a few weakly linked nodes would stand out most.
    points = rng.standard_normal((count, DIMENSIONS))
    for _ in range(SMOOTHINGS):
        points = np.linalg.qr(0.2 * points + links @ points / totals)[0]
    centres = points[rng.choice(count, GROUPS, replace=False)]
    ranks = np.argsort(hierarchy.leaves_list(hierarchy.ward(centres)))
    return np.argsort(ranks[vq.vq(points, centres)[0]], kind="stable")
