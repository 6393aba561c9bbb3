"""The other sources that would predict a target as well as an edge's own.

The source is swapped for each series that looks like it, with the row's other terms held. The
smallest set with 95% of the likelihood is kept: the credible set of fine-mapping (Wang, Sarkar,
Carbonetto and Stephens 2020, JRSS B 82(5)).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special
from scipy.sparse import csr_array

from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.numerics.arrays import ROUNDING, TINY, TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.moments.time_blocks import WideDesign
from dask_cgp.numerics.significance import LEVEL
from dask_cgp.numerics.solvers.working_set import Design
from dask_cgp.numerics.term_columns import Columns

# A stand-in correlates at least so with the source, given the row's other terms (Wang et al. 2020).
PURITY = 0.5
# Time: only so many look-alikes are tried. They are found on so many steps, which give a
# correlation to 0.04, among so many series at once.
MOST_LOOK_ALIKES, SAMPLED_STEPS, SERIES_AT_ONCE = 32, 512, 2048


def look_alikes(evidence: Evidence, sources: Ints) -> csr_array:
    """Return, for each of these sources, the nodes that resemble it, and at what shift.

    An entry is the lag at which the other node matches the source's lag `layout.lags`. The shift
    is not 0 where one is nearly a late copy of the other.
    """
    tests, nodes = evidence.tests, evidence.tests.layout.nodes
    rows = replace(evidence.series.only(sources), reads_all=True)
    blocks = rows.map("Finding look-alikes", _most_alike, nodes)
    row, other = sparse.vstack(blocks, format="csr").tocoo().coords
    t, steps = tests.weights / tests.errors, evidence.search.problem.row_steps[tests.targets]
    is_close = evidence.is_edge & (t**2 > PURITY**2 * (t**2 + steps))
    copies = evidence.best_of_pairs(np.flatnonzero(is_close), np.abs(t))
    early, late, lags = evidence.sources[copies], tests.targets[copies], evidence.lags[copies]
    ends = np.hstack([[early, late], [late, early], [sources[row], other]])
    shifts = np.concatenate([-lags, lags, 0 * row])
    kept = np.unique(ends[0] * nodes + ends[1], return_index=True)[1]
    return csr_array((tests.layout.lags + shifts[kept], tuple(ends[:, kept])), (nodes, nodes))


def _most_alike(series: WideDesign, sources: Ints, nodes: int) -> csr_array:
    steps = series.starts[0] + np.flatnonzero(series.live)
    steps = steps[:: -(-len(steps) // SAMPLED_STEPS)]

    def unit(rows: Ints | slice) -> Floats:
        values = series.sources[rows].take(steps, axis=1)
        values /= np.sqrt(np.einsum("nt,nt->n", values, values)).clip(TINY_ROOT)[:, None]
        return values.astype(np.float32)

    own, tiles = unit(sources), []
    for start in range(0, nodes, SERIES_AT_ONCE):
        tile = np.abs(own @ unit(slice(start, min(start + SERIES_AT_ONCE, nodes))).T)
        tile[sources[:, None] == start + np.arange(tile.shape[1])] = 0.0
        tiles.append(
            _largest(csr_array(tile * (tile > PURITY)))
            if tile.max() > PURITY
            else csr_array(tile.shape)
        )
    return _largest(sparse.hstack(tiles, format="csr"))


def _largest(alike: csr_array) -> csr_array:
    """Keep the largest entries of each row."""
    for row in np.flatnonzero(np.diff(alike.indptr) > MOST_LOOK_ALIKES).tolist():
        own = alike.data[slice(*alike.indptr[row : row + 2])]
        own[np.argpartition(-own, MOST_LOOK_ALIKES)[MOST_LOOK_ALIKES:]] = 0.0
    alike.eliminate_zeros()
    return alike


@dataclass(frozen=True)
class Swap:
    """One edge among its row's other terms."""

    design: Design
    layout: Columns
    target: int
    steps: int
    held: Ints  # the columns of the row's sure terms
    column: int  # the edge's
    t: float  # its robust score

    def rivals(self, alike: csr_array) -> tuple[Ints, Ints]:
        """Return the look-alikes and their (node, lag) columns, at each lag that the source has."""
        (lag, source), (lags, sources) = (
            self.layout.split(self.column),
            self.layout.split(self.held),
        )
        lags = np.append(lag, lags[(sources == source) & (lags != lag)])
        own = slice(*alike.indptr[source : source + 2])
        nodes = np.append(source, alike.indices[own])
        lags = lags + np.append(0, alike.data[own] - self.layout.lags)[:, None]
        kept = (
            (nodes != self.target)
            & (lags >= 1).all(axis=1)
            & (lags <= self.layout.lags).all(axis=1)
        )
        return nodes[kept], self.layout.at(lags[kept], nodes[kept, None])

    def credible(self, columns: Ints) -> Ints:
        """Return the places of the rivals in the set, likeliest first. The source's own is 0."""
        others, (count, lags) = np.setdiff1d(self.held, columns[0]), columns.shape
        members, order = np.unique(np.append(others, columns), return_inverse=True)
        order = np.append(order, len(members))
        moments = self.design.moments(self.target, members)[np.ix_(order, order)]
        moments += np.diag(ROUNDING * moments.diagonal() + TINY)
        given, rest = slice(len(others)), slice(len(others), None)
        across = moments[given, rest]
        left = moments[rest, rest] - across.T @ np.linalg.solve(moments[given, given], across)
        places = np.arange(columns.size).reshape(count, lags)
        inverses = np.linalg.inv(left[places[:, :, None], places[:, None]])
        weights = np.einsum("rab,rb->ra", inverses, left[-1, places])
        errors = (left[-1, -1] - (weights * left[-1, places]).sum(axis=1)).clip(
            ROUNDING * left[-1, -1]
        )
        # The likelihood is flattened by as much as the edge's standard error was widened.
        classical = weights[0, 0] ** 2 / (inverses[0, 0, 0] * errors[0])
        logs = -np.log(errors) * min(self.steps, self.t**2 / max(classical, TINY)) / 2
        first = places[:, 0]
        is_pure: Flags = left[0, first] ** 2 >= PURITY**2 * left[0, 0] * left[first, first]
        shares = special.softmax(np.where(is_pure, logs, -np.inf))
        order = np.argsort(-shares, kind="stable")
        return order[np.cumsum(shares[order]) - shares[order] < 1 - LEVEL]
