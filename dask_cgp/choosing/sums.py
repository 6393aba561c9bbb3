"""Name series that are sums of others, or that all sum to a constant. Both make false edges."""

import numpy as np

from dask_cgp.errors import counted, listing, warn
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.significance import DOMINANT_Z
from dask_cgp.treatments.whole_record import NodeRecords, Record

# The sum of unrelated series moves as much as they do together, in variance. Under this share of
# that, it is held constant but for rounding: whole percents that move by three give 0.01.
CONSTANT_SUM = 0.02
# On fewer steps than this, two series can mirror each other so closely by chance.
FEWEST_MOVES = 12
# Memory: each block of nodes returns its sums at so many steps.
MOST_MOVES = 4096
# Time and memory: totals are sought among at most so many nodes, on about two steps for each.
MOST_NODES, SPARE_MOVES = 1000, 200
# A total's parts leave under the first share of its variance, which is what float32 rounding does.
# A printed total may leave the second, if each part's weight is 1 to within the third.
EXACT, ROUNDED, WEIGHT_SLACK = 1e-7, 1e-2, 0.05


def warn_of_sums(record: Record) -> None:
    sought = 2 * record.nodes + SPARE_MOVES if record.nodes <= MOST_NODES else 0
    sums, last = zip(*record.by_block("Summing the series", _moves, last=sought), strict=True)
    if _is_constant(*np.sum(sums, axis=0)):
        warn(
            "The series sum to a constant, as shares of a whole or EEG against the average do. "
            "Each is then a mix of all the others, which makes false edges. Quote only the firm "
            "ones; or fit the amounts behind the shares, or EEG against one electrode."
        )
    if totals := _totals(np.hstack(last)):
        named = (
            f"{record.names([total])[0]} (of {listing(record.names(parts), most=4)})"
            for total, parts in totals.items()
        )
        warn(
            f"Found {counted(len(totals), 'sum')} of other series: {listing(named, most=5)}. A "
            "total and its parts stand in for one another, which makes false edges. Leave the "
            "totals out of the data."
        )


def _moves(records: NodeRecords, last: int) -> tuple[Floats, Floats]:
    """Return each step's sums of the nodes' changes and of their squares, and the last changes."""
    start = max(len(records.steps) - MOST_MOVES, 0)
    moves = records.steps.between(start).changes(records.levels[start:])
    seen = moves[:, np.isfinite(moves).any(axis=0)]
    sums = np.array([seen.sum(axis=1), np.square(seen).sum(axis=1)])
    return sums, moves[max(len(moves) - last, 0) :]


def _is_constant(sums: Floats, squares: Floats) -> bool:
    if np.count_nonzero(is_whole := np.isfinite(sums)) < FEWEST_MOVES:
        return False
    return bool(np.square(sums[is_whole]).sum() < CONSTANT_SUM * squares[is_whole].sum())


def _totals(moves: Floats) -> dict[int, Ints]:
    """Return the parts of each column that others add up to, on the steps when all are seen."""
    moves = moves[np.isfinite(moves).any(axis=1)]
    nodes = np.flatnonzero(2 * (np.abs(moves) > 0).sum(axis=0) > len(moves))
    moves = moves[np.isfinite(moves[:, nodes]).all(axis=1)][:, nodes]
    if len(moves) < 2 * len(nodes) + FEWEST_MOVES or not moves.any(axis=0).all():
        return {}
    # A total mostly varies more than its parts, so it comes after them and is the one left over.
    order = np.argsort(sizes := np.linalg.norm(moves, axis=0), kind="stable")
    nodes, sizes, unit = nodes[order], sizes[order], (moves / sizes)[:, order]
    is_mix = np.diagonal(np.linalg.qr(unit, mode="r")) ** 2 < ROUNDED
    if not is_mix.any():
        return {}
    influence = np.linalg.pinv(unit[:, ~is_mix])
    weights, totals = influence @ unit[:, is_mix], {}
    left = np.square(unit[:, is_mix] - unit[:, ~is_mix] @ weights).sum(axis=0)
    errors = np.outer(np.linalg.norm(influence, axis=1), np.sqrt(left.clip(EXACT) / len(unit)))
    for place, mix in enumerate(np.flatnonzero(is_mix)):
        is_part = np.abs(weights[:, place]) > DOMINANT_Z * errors[:, place]
        parts = np.flatnonzero(~is_mix)[is_part]
        in_units = np.append(weights[is_part, place] * sizes[mix] / sizes[parts], -1.0)
        is_sum = left[place] < EXACT or np.allclose(np.abs(in_units), 1.0, rtol=WEIGHT_SLACK)
        # The total is the one whose sign, in the terms that add up to zero, no other has.
        is_alone = (np.sign(in_units) == np.sign(in_units)[:, None]).sum(axis=1) == 1
        if is_sum and len(parts) > 1 and is_alone.any():
            members = nodes[np.append(parts, mix)]
            totals[int(members[is_alone][0])] = np.sort(members[~is_alone])
    return dict(sorted(totals.items()))
