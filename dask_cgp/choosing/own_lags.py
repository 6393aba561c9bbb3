"""Choose how far back each node's own past counts: in its tests, and in the model."""

from dataclasses import replace

import numpy as np

from dask_cgp.choosing.choices import Choices
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import ERROR_RATIOS
from dask_cgp.choosing.lag_order import FURTHER_LAG
from dask_cgp.choosing.reach import longest_own_lag
from dask_cgp.engine.node_blocks import CLIENT_VALUES
from dask_cgp.numerics.arrays import Flags, Ints
from dask_cgp.numerics.autoregression import partial_autocorrelations
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.options import MOST_LAGS
from dask_cgp.prepare.passes import FEWEST_LAST_STEPS, USUAL_LAGS, Passes
from dask_cgp.treatments.treatment import Decision
from dask_cgp.treatments.whole_record import NodeRecords


def choose_own_orders(passes: Passes, choices: Choices) -> Decision[Ints]:
    """Return each node's autoregressive order, by Akaike's criterion on Burg's recursion.

    Among many nodes that picks a long order by chance now and then. So no order exceeds both the
    median and the longest that Schwarz's criterion finds, counting all the panel's values.
    """
    record, highest = passes.record.under(choices.pipeline), longest_own_lag(passes.panel.series)
    # Time: an order is no event that could be missed, so a large panel's last steps will do.
    steps = min(max(CLIENT_VALUES // record.nodes, FEWEST_LAST_STEPS), len(record.steps))
    given = {"curves": record.curves, "start": len(record.steps) - steps, "highest": highest}
    price = np.log(steps * record.nodes)
    orders, sure, varies = record.by_node("Finding own lags", _own_orders, **given, price=price)
    usual = int(np.median(orders[varies])) if varies.any() else 1
    orders = np.minimum(orders, max(sure.max(), usual))
    tried = {str(n): float(count) for n, count in zip(*np.unique_counts(orders), strict=True)}
    evidence = f"Akaike's criterion for each node, up to {highest} lags; the scores count nodes"
    return Decision("own lags in tests", orders, evidence, tried)


def choose_longest_own_lag(contest: Contest, choices: Choices) -> Decision[int]:
    """Cut the own lags short for as long as that predicts as well."""
    best = choices.longest_own_lag
    trials = {best: contest.trial(choices)}
    for longest in (n for n in (MOST_LAGS, USUAL_LAGS, 1) if n < choices.longest_own_lag):
        # The longer lags' candidates would lead a rival straight to the lags that it lacks, which
        # a fit of its own may miss.
        trials[longest] = contest.screened(replace(choices, longest_own_lag=longest))
        if trials[best].gains_over(trials[longest]).mean() > FURTHER_LAG.share:
            break
        best = longest
    tried = {str(lags): trial.error_over(trials[best]) for lags, trial in trials.items()}
    return Decision("own lags", best, f"the fewest that predict as well; {ERROR_RATIOS}", tried)


def _own_orders(
    records: NodeRecords, curves: Basis, start: int, highest: int, price: float
) -> tuple[Ints, Ints, Flags]:
    """Return the orders by Akaike's criterion and at this price a lag, and which nodes vary."""
    signal = records.steps.between(start).apart(records.signal(curves, start=start))
    reflections, counts = partial_autocorrelations(signal, highest)
    gains = np.cumsum(-counts * np.log1p(-(reflections**2)), axis=1)  # twice the log-likelihood
    lags = np.arange(1, highest + 1)
    by_akaike, sure = ((gains - cost * lags).argmax(axis=1) + 1 for cost in (2, price))
    return by_akaike, sure, gains[:, 0] > 0
