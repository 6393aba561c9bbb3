"""Choose how far back each node's own past counts: in its tests, and in the model."""

from dataclasses import replace

import numpy as np

from dask_cgp.choosing.choices import Choices, Decision
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import ERROR_RATIOS
from dask_cgp.choosing.lag_order import FURTHER_LAG
from dask_cgp.choosing.reach import longest_own_lag
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.autoregression import partial_autocorrelations
from dask_cgp.options import MOST_LAGS
from dask_cgp.prepare.last_steps import LastSteps
from dask_cgp.prepare.passes import USUAL_LAGS, Passes


def choose_own_orders(steps: LastSteps, passes: Passes, choices: Choices) -> Decision[Ints]:
    options, highest = passes.options, longest_own_lag(passes.panel.series)
    basis = steps.basis(options, choices.seasons, choices.profile)
    signal = steps.signal(choices.transform(passes.asked), basis)
    orders = own_orders(steps.apart(signal), highest)
    tried = {str(n): float(count) for n, count in zip(*np.unique_counts(orders), strict=True)}
    evidence = f"Akaike's criterion for each node, up to {highest} lags; the scores count nodes"
    return Decision("own lags in tests", orders, evidence, tried)


def choose_longest_own_lag(contest: Contest, choices: Choices) -> Decision[int]:
    """Cut the own lags short for as long as that predicts as well."""
    best = choices.longest_own_lag
    trials = {best: contest.trial(choices)}
    for longest in (n for n in (MOST_LAGS, USUAL_LAGS, 1) if n < choices.longest_own_lag):
        trials[longest] = contest.trial(replace(choices, longest_own_lag=longest))
        if trials[best].gains_over(trials[longest]).mean() > FURTHER_LAG.share:
            break
        best = longest
    tried = {str(lags): trial.error_over(trials[best]) for lags, trial in trials.items()}
    return Decision("own lags", best, f"the fewest that predict as well; {ERROR_RATIOS}", tried)


def own_orders(signal: Floats, highest: int) -> Ints:
    """Return each node's autoregressive order, by Akaike's criterion on Burg's recursion.

    Among many nodes that picks a long order by chance now and then. So no order exceeds both the
    median and the longest that Schwarz's criterion finds, counting all the panel's values.
    """
    reflections, counts = partial_autocorrelations(signal, highest)
    gains = np.cumsum(-counts * np.log1p(-(reflections**2)), axis=1)  # twice the log-likelihood
    lags, alive = np.arange(1, highest + 1), gains[:, 0] > 0
    orders, sure = ((gains - cost * lags).argmax(axis=1) + 1 for cost in (2, np.log(signal.size)))
    return np.minimum(orders, max(sure.max(), int(np.median(orders[alive])) if alive.any() else 1))
