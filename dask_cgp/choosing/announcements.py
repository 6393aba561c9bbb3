"""Tell the user what was chosen. `dask_cgp.choices` says why."""

import numpy as np

from dask_cgp.choosing.choices import Choices, FreeForm
from dask_cgp.domains import is_auto
from dask_cgp.errors import ChoiceWarning, counted, warn
from dask_cgp.estimators.interface import Estimate
from dask_cgp.numerics.arrays import Floats
from dask_cgp.options import FitOptions
from dask_cgp.treatments.whole_record import NodeRecords, Record

# The sum of unrelated series moves as much as they do together, in variance. Under this share of
# that, it is held constant but for rounding: whole percents that move by three give 0.01.
CONSTANT_SUM = 0.02
# On fewer steps than this, two series can mirror each other so closely by chance.
FEWEST_MOVES = 12
# Memory: each block of nodes returns its sums at so many steps.
MOST_MOVES = 4096


def announce_terms(choices: Choices, options: FitOptions, estimate: Estimate) -> None:
    """Name the order, the factors and the lags beside the graph, where each was left open."""
    if choices.carried:
        return
    if "lags" in choices.log:
        order, tried = choices.order, len(choices.log["lags"].tried)
        limit = ", the most that were tried" if order == tried else f" of the 1 to {tried} tried"
        warn(
            f"Chose lags={order}{limit}, by the error on held-out steps. Pass lags to set it "
            "yourself.",
            ChoiceWarning,
        )
    if is_auto(options.factors) and choices.factors:
        where = "the model" if isinstance(choices.form, FreeForm) else "the tests of edges"
        warn(
            f"Allowed for {counted(choices.factors, 'hidden common factor')} in {where}, by the "
            "error on held-out steps. factors=0 leaves them out.",
            ChoiceWarning,
        )
    if estimate.free is None or not is_auto(options.lags):
        return
    target, column = estimate.free.coefs.tocoo().coords
    lag, source = estimate.free.columns.split(column)
    delayed = (source != target) & (source < estimate.free.columns.nodes)
    terms = {
        "own_lags": ("own lags", np.max(lag[source == target], initial=0)),
        "max_delay": ("edges with delays", np.max(lag[delayed], initial=0)),
    }
    if found := {n: own for n, own in terms.items() if own[1] and is_auto(getattr(options, n))}:
        what = " and ".join(f"{words} of up to {most} steps" for words, most in found.values())
        how = " and ".join(f"{option}=0" for option in found)
        warn(f"Fitted {what}. Pass {how} to leave those out.", ChoiceWarning)


def warn_of_constant_sum(record: Record) -> None:
    sums, squares = np.sum(record.by_block("Summing the series", _summed_moves), axis=0)
    if np.count_nonzero(is_whole := np.isfinite(sums)) < FEWEST_MOVES:
        return
    if np.square(sums[is_whole]).sum() < CONSTANT_SUM * squares[is_whole].sum():
        warn(
            "The series sum to a constant, as shares of a whole or EEG against the average do. "
            "Each is then a mix of all the others, which makes false edges. Quote only the firm "
            "ones; or fit the amounts behind the shares, or EEG against one electrode."
        )


def _summed_moves(records: NodeRecords) -> Floats:
    """Return the sums of the nodes' changes at each of the last steps, and of their squares."""
    start = max(len(records.steps) - MOST_MOVES, 0)
    moves = records.steps.between(start).changes(records.levels[start:])
    moves = moves[:, np.isfinite(moves).any(axis=0)]
    return np.array([moves.sum(axis=1), np.square(moves).sum(axis=1)])
