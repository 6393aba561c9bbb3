"""What share of a node's innovations each neighbour explains, given the node's other neighbours.

A node's innovations are what its own past leaves. They are found on the ranks of its values, and
clipped, so that a few floods or outages do not decide. Each node is regressed on its neighbours'
innovations in the same step and a little earlier, and a share is a squared partial correlation in
that regression. The neighbours are the node's sources in the model, and the few nodes whose
innovations move most with its own.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special, stats
from scipy.sparse import csr_array

from dask_cgp.engine.execution import held
from dask_cgp.engine.rows import Rows, rows_at_once
from dask_cgp.engine.series import EXCERPT_STEPS
from dask_cgp.engine.tasks import derived
from dask_cgp.inference.directions import direction_scores
from dask_cgp.numerics.arrays import TINY, TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.covariances import own_past_weights
from dask_cgp.numerics.moments.time_blocks import TimeBlock
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.shortlists import Shortlists
from dask_cgp.numerics.signals import clipped_to_unit
from dask_cgp.numerics.significance import STEPS_PER_SEARCH, SURE_Z, bonferroni
from dask_cgp.numerics.sparse_rows import places_of
from dask_cgp.options import LONGEST_DELAY
from dask_cgp.treatments.whole_record import NodeRecords, Record

# A link is looked for again in each of so many consecutive blocks of the steps.
REPEAT_BLOCKS = 4
# Every neighbour is taken at lags 0 to this one. A source also has its edge's delay, and the next.
USUAL_LAG = 2
# Time: a node has at most so many neighbours in the same step. Half as many list about the same.
MOST_NEIGHBOURS = 24
# Neighbours that nearly repeat one another would each leave the other no share. A ridge of this
# size on their correlations lets them divide it. Ablation: "ridge on shares".
RIDGE = 0.05
# Memory: of a longer record, only evenly spaced stretches are kept, with about so many values in
# all, but no fewer steps than this.
KEPT_VALUES, FEWEST_KEPT_STEPS = 2**24, 2048
# Time: the directions of links are judged on so many values at once.
PAIR_VALUES = 2**18


class Shares(NamedTuple):
    """What the regressions say of each node and each of its neighbours."""

    target: Ints
    neighbour: Ints
    plain: Floats  # the correlation of their innovations in the same step
    inflation: Floats  # of that correlation's variance, by heavy tails or shared volatility
    same_step: Floats  # their partial correlation in the same step
    lagged: Floats  # the share of the neighbour's lags together
    same_step_repeats: Ints  # the blocks in which each of those two shows again
    lagged_repeats: Ints
    shared: Floats  # the share of the target that all its neighbours explain in the same step


@dataclass(frozen=True)
class Innovations:
    """All nodes' innovations. Lag 0 is the design's first, so a column is `lag * nodes + node`."""

    design: WideDesign
    shocks: Floats  # (node, step): those of the values themselves, whose shapes tell a direction
    levels: Floats  # the normal scores of the values

    @classmethod
    def rows(cls, record: Record, counts: Flags, lags: int, drivers: Floats | None) -> Rows:
        """Make them on the workers. The flagged steps count, and may look so many steps back."""
        steps = record.steps
        stride = -(-len(steps) // max(KEPT_VALUES // record.nodes, FEWEST_KEPT_STEPS))
        kept = np.arange(len(steps)) // EXCERPT_STEPS % stride == 0
        order = int(np.clip(steps.depths.max() // STEPS_PER_SEARCH, 1, LONGEST_DELAY))
        given = {"curves": record.curves, "drivers": drivers, "order": order, "kept": kept}
        blocks = record.on_workers("Finding innovations", _tables, **given)
        live = (counts & (steps.depths >= order))[kept]
        whole = held("Joining the innovations", derived(cls._joined, *blocks, live=live, lags=lags))
        return Rows(whole, record.nodes, "innovations", rows_at_once(int(kept.sum())))

    @classmethod
    def _joined(cls, *blocks: Floats, live: Flags, lags: int) -> Self:
        scores, shocks, levels = ([block[table] for block in blocks] for table in range(3))
        lags, nodes = max(lags + 1, USUAL_LAG), sum(map(len, scores))
        sources = np.zeros((nodes, lags + len(live)))
        np.concatenate(scores, out=sources[:, lags:])
        rms = np.sqrt(np.einsum("nt,nt,t->n", *[sources[:, lags:]] * 2, live) / max(live.sum(), 1))
        starts, sizes = lags - np.arange(lags + 1), np.tile(rms, (lags + 1, 1))
        design = WideDesign(
            sources, starts, sources, 1.0 * live, np.arange(nodes), sizes, delays=(1,)
        )
        return cls(design, np.vstack(shocks), np.vstack(levels))


def shares_of(innovations: Rows, delays: csr_array) -> tuple[Shares, int]:
    """Regress every node. `delays` has those of the model's edges. Return the steps too."""
    tables, steps = zip(*innovations.map("Measuring shares", _block_shares, delays), strict=True)
    return Shares(*map(np.concatenate, zip(*tables, strict=True))), steps[0]


def directions_of(innovations: Rows, pairs: csr_array) -> Floats:
    """Return a z for each entry of a matrix of pairs, which is positive if its row drives."""
    return np.concatenate(innovations.map("Directing links", _directions, pairs))


def _tables(
    records: NodeRecords, curves: Basis, drivers: Floats | None, order: int, kept: Flags
) -> Floats:
    """Return the three tables of `Innovations` for some nodes, with 0 for what is not known."""
    signal, depths = np.ascontiguousarray(records.signal(curves, drivers).T), records.steps.depths
    levels = _normal_scores(signal)
    left = _less_own_past(levels, depths, order)
    scores = clipped_to_unit(np.nan_to_num(left)) * ~np.isnan(left)
    shocks = _less_own_past(
        signal / np.nanmax(np.abs(signal), initial=TINY, axis=1)[:, None], depths, order
    )
    return np.nan_to_num(np.array([scores, shocks, levels], np.float32)[:, :, kept])


def _normal_scores(values: Floats) -> Floats:
    """Replace each row's known values by the normal quantiles of their ranks."""
    is_known = ~np.isnan(values)
    ranks = stats.rankdata(np.where(is_known, values, np.inf), axis=1)
    counts = is_known.sum(axis=1, keepdims=True).clip(1)
    scores = special.ndtri(np.where(is_known, ranks - 0.5, np.nan) / counts)
    return scores - np.nansum(scores, axis=1, keepdims=True) / counts  # Ties move the mean.


def _less_own_past(values: Floats, depths: Ints, order: int) -> Floats:
    """Return what each row's autoregression leaves, where a step and the one before are known.

    A missing value further back is taken to be the last one that was known.
    """
    is_known, steps = ~np.isnan(values), np.flatnonzero(depths >= order)
    left, present = np.full(values.shape, np.nan), values.copy()
    present[:, 1:][~is_known[:, :-1]] = np.nan
    last_known = np.maximum.accumulate(is_known * np.arange(values.shape[1]), axis=1)
    past = np.nan_to_num(np.take_along_axis(values, last_known, axis=1))
    weights = own_past_weights(TimeBlock(past, steps, present).own_products(order))
    for lag, weight in enumerate(weights.T, 1):
        present[:, lag:] -= weight[:, None] * past[:, :-lag]
    left[:, steps] = present[:, steps]
    return left


def _block_shares(innovations: Innovations, targets: Ints, delays: csr_array) -> tuple[Shares, int]:
    design = innovations.design
    nodes, steps = len(design.source_nodes), int(design.live.sum())
    rows, sources = places_of(delays)
    neighbours = most_correlated(design, targets, steps).with_more(rows, sources)
    own_rows = np.arange(len(targets))[:, None]
    usual_lags, edge_lags = np.arange(USUAL_LAG + 1), delays.data.astype(int)[:, None] + [0, 1]
    members = Members.at(
        neighbours.rows[:, None], neighbours.indices[:, None] + nodes * usual_lags, len(targets)
    )
    for row, columns in (
        (own_rows, targets[:, None] + nodes * usual_lags[1:]),
        (rows[:, None], sources[:, None] + nodes * edge_lags),
    ):
        members = members.with_more(*np.broadcast_arrays(row, columns))

    block_of_step = np.arange(steps) * REPEAT_BLOCKS // steps
    blocks = [design.weighted(1.0 * (block_of_step == own)) for own in range(REPEAT_BLOCKS)]
    found: list[tuple[Floats, ...]] = []
    for own, _, batch in members.batches():
        moments = np.array([block.row_moments(targets[own], batch) for block in blocks])
        squares = np.split(moments, batch.moment_bounds[1:-1], axis=1)
        terms = np.split(batch.indices, batch.indptr[1:-1])
        for target, square, columns in zip(targets[own], squares, terms, strict=True):
            square = square.reshape(REPEAT_BLOCKS, len(columns) + 1, -1)
            found.append(_row_shares(design, target, columns, square, steps))
    return Shares(*map(np.concatenate, zip(*found, strict=True))), steps


def most_correlated(design: WideDesign, targets: Ints, steps: int) -> Members:
    """Screen for the nodes whose innovations surely go with each target's, in the same step."""
    ones, rms = np.ones_like(targets), design.rms().clip(TINY_ROOT)
    floors, most = SURE_Z * rms[targets] / np.sqrt(steps), min(MOST_NEIGHBOURS, steps // 4)
    lists = Shortlists.empty(floors, most * ones, Members.of_sizes(ones, targets), allows=False)
    design.screen(targets, csr_array((len(targets), len(rms))), rms, 0 * floors, lists)
    return lists.members()


def _row_shares(
    design: WideDesign, target: int, columns: Ints, by_block: Floats, steps: int
) -> tuple[Floats, ...]:
    """Return the fields of `Shares` for one node, from the moments of its terms in each block."""
    lags, sources = np.divmod(columns, len(design.source_nodes))
    count = len(neighbours := sources[lags == 0])  # They are the first terms.
    correlations = _as_correlations(np.concatenate([by_block.mean(axis=0)[None], by_block]))
    # The second part shrinks the partial correlations of many terms on few steps.
    partials = _partials_of_last(correlations, RIDGE + 2 * len(columns) / steps)
    whole, in_blocks = partials[0], partials[1:]
    is_lag_of = (sources == neighbours[:, None]) & (lags > 0)
    lagged = is_lag_of @ whole**2
    # A link shows in a block if its terms there, summed as they are on all steps, pass a test.
    bar = bonferroni(1) / np.sqrt(steps / REPEAT_BLOCKS)
    same_step_repeats = (in_blocks * np.sign(whole) > bar).sum(axis=0)[:count]
    lagged_repeats = ((in_blocks * whole) @ is_lag_of.T > bar * np.sqrt(lagged)).sum(axis=0)

    plain, among = correlations[0, -1, :count], correlations[0, :count, :count]
    shared = plain @ np.linalg.solve(among + 2 * count / steps * np.eye(count), plain)
    squares = design.sources[np.append(neighbours, target), -len(design.live) :] ** 2
    fourth = squares[:-1] @ (squares[-1] * design.live) / steps
    fourth /= (design.source_rms[0, neighbours] * design.source_rms[0, target]).clip(TINY_ROOT) ** 2
    inflation = np.maximum(fourth / (1 + 2 * plain**2), 1.0)
    found = plain, inflation, whole[:count], lagged, same_step_repeats, lagged_repeats
    return np.full(count, target), neighbours, *found, np.full(count, shared)


def _as_correlations(moments: Floats) -> Floats:
    sizes = np.sqrt(moments.diagonal(0, 1, 2)).clip(TINY_ROOT)
    return moments / sizes[:, :, None] / sizes[:, None]


def _partials_of_last(correlations: Floats, ridge: float) -> Floats:
    """Return the last term's partial correlation with each other, for a stack of matrices."""
    precisions = np.linalg.inv(correlations + ridge * np.eye(correlations.shape[1]))
    roots = np.sqrt(precisions.diagonal(0, 1, 2))
    return (-precisions[:, -1] / roots / roots[:, -1:])[:, :-1]


def _directions(innovations: Innovations, targets: Ints, pairs: csr_array) -> Floats:
    (rows, others), steps = places_of(pairs), np.flatnonzero(innovations.design.live)
    ends, found = np.array([targets[rows], others]), np.zeros(pairs.nnz)
    for start in range(0, pairs.nnz, size := max(PAIR_VALUES // len(steps), 1)):
        own = ends[:, start : start + size]
        shocks, levels = (
            table[own].astype(float) for table in (innovations.shocks, innovations.levels)
        )
        now, last = levels[..., steps], levels[..., steps - 1]
        found[start : start + size] = direction_scores(shocks[..., steps], now, last)
    return found
