"""The other sources that would predict a target as well as an edge's own.

The source is swapped for each series that looks like it, with the row's other terms held. The
smallest set with 95% of the likelihood is kept: the credible set of fine-mapping (Wang, Sarkar,
Carbonetto and Stephens 2020, JRSS B 82(5)).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.numerics.arrays import ROUNDING, TINY, TINY_ROOT, Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import Design, next_square
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.shortlists import Shortlists
from dask_cgp.numerics.significance import LEVEL
from dask_cgp.numerics.solvers.lasso import factorise
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.term_columns import Columns

# A stand-in correlates at least so with the source, given the row's other terms (Wang et al. 2020).
PURITY = 0.5
# Time: only so many look-alikes are tried, and their correlations may be off by this much.
MOST_LOOK_ALIKES, CORRELATION_SLACK = 32, 1e-4


def look_alikes(evidence: Evidence, sources: Ints) -> csr_array:
    """Return, for each of these sources, the nodes that resemble it, and at what shift.

    An entry is the lag at which the other node matches the source's lag `layout.lags`. The shift
    is not 0 where one is nearly a late copy of the other.
    """
    tests, nodes = evidence.tests, evidence.tests.layout.nodes
    rows = replace(evidence.series.only(sources), reads_all=True, weights=())
    source, other = np.hstack(rows.map("Finding look-alikes", _most_alike, nodes))
    t, steps = tests.weights / tests.errors, evidence.search.problem.row_steps[tests.targets]
    is_close = evidence.is_edge & (t**2 > PURITY**2 * (t**2 + steps))
    copies = evidence.best_of_pairs(np.flatnonzero(is_close), np.abs(t))
    early, late, lags = evidence.sources[copies], tests.targets[copies], evidence.lags[copies]
    ends = np.hstack([[early, late], [late, early], [source, other]])
    shifts = np.concatenate([-lags, lags, 0 * source])
    kept = np.unique(ends[0] * nodes + ends[1], return_index=True)[1]
    return csr_array((tests.layout.lags + shifts[kept], tuple(ends[:, kept])), (nodes, nodes))


def _most_alike(series: WideDesign, sources: Ints, nodes: int) -> Ints:
    """Return pairs of one of these sources and a node that correlates with it in the same step."""
    rms = series.source_rms[0].clip(TINY_ROOT)
    same_step = replace(
        series, targets=series.sources, starts=series.starts[:1] + 1, delays=None, least_rms=None
    )
    weights, themselves = np.where(np.arange(len(rms)) < nodes, rms, np.inf), np.ones_like(sources)
    limits, itself = MOST_LOOK_ALIKES * themselves, Members.of_sizes(themselves, sources)
    lists = Shortlists.empty(PURITY * rms[sources], limits, itself, allows=False)
    nothing = csr_array((len(sources), len(rms)))
    same_step.screen(sources, nothing, weights, CORRELATION_SLACK * rms[sources], lists)
    found = lists.members()
    return np.array([sources[found.rows], found.indices])


@dataclass(frozen=True)
class Swaps:
    """A block of rows, whose edges are each swapped for their look-alikes."""

    design: Design
    layout: Columns
    targets: Ints
    steps: Ints  # of every node
    held: Members  # each row's sure terms
    penalty: Penalty  # says what is barred
    alike: csr_array  # as from `look_alikes`

    def stand_ins(self, rows: Ints, columns: Ints, t: Floats) -> tuple[Ints, Ints]:
        """Return places among these edges, and the stand-in at each, the likeliest first.

        `t` has the edges' robust scores.
        """
        layout, (alike, shifts) = self.layout, Members.and_values(self.alike)
        edges = np.flatnonzero(alike.sizes[layout.split(columns)[1]])
        rows, columns, targets = rows[edges], columns[edges], self.targets[rows[edges]]
        sources, held = layout.split(columns)[1], self.held.of_rows(rows)
        is_own = layout.split(held.indices)[1] == sources[held.rows]
        # An edge's rivals are its source and then the look-alikes. Each takes the place of the
        # source at all the lags that it has, the edge's own last.
        further = held.where(is_own & (held.indices != columns[held.rows]))
        own = Members.of_sizes(
            further.sizes + 1, np.insert(further.indices, further.indptr[1:], columns)
        )
        others, similar = held.where(~is_own), alike.of_rows(sources)
        edge = np.repeat(np.arange(len(edges)), similar.sizes + 1)
        nodes = np.insert(similar.indices, similar.indptr[:-1], sources)
        shifts = np.insert(shifts[alike.entries_of(sources)] - layout.lags, similar.indptr[:-1], 0)
        terms = own.of_rows(edge)
        lags = layout.split(terms.indices)[0] + shifts[terms.rows].astype(int)
        terms = Members(terms.indptr, layout.at(lags.clip(1, layout.lags), nodes[terms.rows]))
        is_open = (nodes != targets[edge]) & ~terms.any_by_row((lags < 1) | (lags > layout.lags))
        is_open &= self.penalty.allows(rows[edge], terms.indices[terms.indptr[1:] - 1])
        kept = np.flatnonzero(is_open | (nodes == sources[edge]))
        edge, nodes, terms = edge[kept], nodes[kept], terms.of_rows(kept)

        shares = self._shares(targets, t[edges], others, edge, terms)
        order = np.lexsort((-shares, edge))
        # Each edge's shares add up to 1, so this is what its likelier rivals hold.
        before = np.cumsum(shares[order]) - shares[order] - edge[order]
        order = order[(before < 1 - LEVEL) & (nodes != sources[edge])[order]]
        return edges[edge[order]], nodes[order]

    def _shares(
        self, targets: Ints, t: Floats, others: Members, edge: Ints, terms: Members
    ) -> Floats:
        """Return each rival's share of its `edge`'s likelihood. It has these `terms`."""
        members = others.with_more(edge[terms.rows], terms.indices)
        # Each edge's regression lists the other terms, and then each rival's.
        pairs = np.append(others.rows, edge[terms.rows]), np.append(others.indices, terms.indices)
        places = members.places(*pairs) - members.indptr[pairs[0]]
        sizes = np.bincount(pairs[0], minlength=len(targets))
        listed = Members.of_sizes(sizes, places[np.argsort(pairs[0], kind="stable")])
        bounds, shares = np.searchsorted(edge, np.arange(len(targets) + 1)), np.empty(len(edge))
        steps = self.steps[targets].astype(float)
        for own, _, batch in members.batches():
            moments, cuts = (
                self.design.row_moments(targets[own], batch),
                slice(own.start, own.stop + 1),
            )
            lists = Members(listed.indptr[cuts], listed.indices), others.sizes[own], bounds[cuts]
            _likelihood_shares(moments, batch.indptr, *lists, steps[own], t[own], shares)
        return shares


@kernel
def _likelihood_shares(
    moments: Floats,
    indptr: Ints,
    listed: Members,
    others: Ints,
    bounds: Ints,
    steps: Floats,
    t: Floats,
    shares: Floats,
) -> None:
    """Fill in the `shares` within each edge's `bounds`. Its first rival is its own source."""
    for edge in range(len(t)):
        square, moments = next_square(moments, indptr, edge)
        own, given = shares[bounds[edge] : bounds[edge + 1]], others[edge]
        size = listed.indptr[edge + 1] - listed.indptr[edge]
        order, left = np.empty(size + 1, np.int64), np.empty((size + 1, size + 1))
        for a in range(size):
            order[a] = listed.indices[listed.indptr[edge] + a]
        order[size], lags = len(square) - 1, (size - given) // len(own)
        factorise(square, order, left, given)  # The rest of it is what the others leave.
        terms, factor = np.empty(lags + 1, np.int64), np.empty((lags + 1, lags + 1))
        source, exponent, highest = given + lags - 1, 0.0, -np.inf
        for rival in range(len(own)):
            for lag in range(lags):
                terms[lag] = given + rival * lags + lag
            terms[lags], last = size, terms[lags - 1]
            factorise(left, terms, factor, lags)
            error = max(factor[lags, lags], ROUNDING * left[size, size])
            if rival == 0:
                # The likelihood is flattened by as much as the edge's standard error was widened.
                classical = factor[lags - 1, lags] ** 2 / error
                exponent = min(steps[edge], t[edge] ** 2 / max(classical, TINY)) / 2
            powers = left[source, source] * left[last, last]
            is_pure = rival == 0 or left[source, last] ** 2 >= PURITY**2 * powers > 0
            own[rival] = -np.log(error) * exponent if is_pure else -np.inf
            highest = max(highest, own[rival])
        total = 0.0
        for rival in range(len(own)):
            own[rival] = np.exp(own[rival] - highest)
            total += own[rival]
        for rival in range(len(own)):
            own[rival] /= total
