"""Choose how far back each node's own past counts: in its tests, and in the model."""

from dataclasses import replace

import numpy as np

from dask_cgp.choosing.choices import Choices, Decision
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import ERROR_RATIOS
from dask_cgp.choosing.lag_order import FURTHER_LAG
from dask_cgp.choosing.reach import longest_own_lag
from dask_cgp.numerics.arrays import ROUNDING, Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.preprocessing import Transform
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT
from dask_cgp.options import MOST_LAGS
from dask_cgp.prepare.last_steps import LastSteps
from dask_cgp.prepare.passes import USUAL_LAGS, Passes


def choose_own_orders(steps: LastSteps, passes: Passes, choices: Choices) -> Decision[Ints]:
    options, highest = passes.options, longest_own_lag(passes.panel.series)
    transform = Transform(options.transform_name, random_walks=choices.differenced)
    signal = steps.signal(transform, steps.basis(options.degree, options.periods, choices.seasons))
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
    gains = np.zeros((signal.shape[1], highest))
    _burg_gains(signal.T.copy(), signal.T.copy(), gains)
    gains = gains.cumsum(axis=1)
    lags, alive = np.arange(1, highest + 1), gains[:, 0] > 0
    orders, sure = ((gains - cost * lags).argmax(axis=1) + 1 for cost in (2, np.log(signal.size)))
    return np.minimum(orders, max(sure.max(), int(np.median(orders[alive])) if alive.any() else 1))


@kernel
def _burg_gains(forwards: Floats, backwards: Floats, gains: Floats) -> None:
    """Fill in twice the log-likelihood that each further lag gains. NaN parts the stretches.

    The errors of prediction in each direction start as the series, and are overwritten.
    """
    for node in range(len(gains)):
        for lag in range(gains.shape[1]):
            forward, backward = forwards[node, lag + 1 :], backwards[node]
            cross, power, count = 0.0, 0.0, 0
            for step in range(len(forward)):
                if not np.isnan(forward[step] + backward[step]):
                    cross += 2 * forward[step] * backward[step]
                    power += forward[step] ** 2 + backward[step] ** 2
                    count += 1
            if count < STEPS_PER_WEIGHT * (lag + 1) or not abs(cross) < power * (1 - ROUNDING):
                break
            reflection = cross / power
            gains[node, lag] = -count * np.log1p(-(reflection**2))
            for step in range(len(forward)):
                ahead, behind = forward[step], backward[step]
                forward[step] = ahead - reflection * behind
                backward[step] = behind - reflection * ahead
