"""Which series are random walks: the augmented test of Dickey and Fuller (1979), over a panel."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_cgp.numerics.arrays import ROUNDING, TINY, Flags, Floats, Ints
from dask_cgp.numerics.moments.covariances import own_past_errors, own_past_weights
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT

# The test's 5% point with a mean taken off, and about how far each degree of trend moves it
# (MacKinnon 2010, "Critical values for cointegration tests": -2.86, -3.41, -3.83).
CRITICAL_T, T_PER_DEGREE = -2.86, -0.5
CRITICAL_T_ABOUT_ZERO = -1.94  # The same, with nothing taken off.
# Among walks, one in twenty fails at 5% by chance, and so is taken for one up to this score.
# Ablation: "walks among walks".
CRITICAL_T_AMONG_WALKS = -4.5
# The test has little power, so a walk must also carry this share of each step on to the next. Least
# squares finds about 1 - 5 / T in a walk of T steps, which is 0.87 at the fewest that are tested.
# Where most series are no walks, one must carry the higher share. Ablation: "a few walks".
LEAST_CARRY, LEAST_CARRY_OF_A_FEW = 0.8, 0.98
# Memory: the test takes at most so many of a node's last steps. On those it can tell a carry of
# 0.9998 from 1, and differences do no harm to a series that is nearer still.
MOST_TESTED_STEPS = 2**16


def dickey_fuller(products: Floats, steps: Ints | int) -> Floats:
    """Return each node's t-statistic, from its (node, lag 0..M, lag 0..M) mean products."""
    lags = products.shape[1] - 1
    past = products[:, 1:, 1:] + (ROUNDING * products[:, 1:2, 1:2] + TINY) * np.eye(lags)
    # The regression in levels is the test's regression in differences, whose weight on the last
    # level is the sum of these weights less 1.
    slope = own_past_weights(products).sum(axis=1) - 1
    spread = np.linalg.solve(past, np.ones(lags)).sum(axis=1) / np.maximum(steps - lags - 1, 1)
    return slope / np.sqrt(np.maximum(own_past_errors(products) * spread, TINY))


def random_walks(t: Floats, carry: Floats, degree: int | None) -> Flags:
    """Flag the nodes that cannot be told from random walks.

    `carry` is each node's regression on its last step, and NaN for a node with no values.
    `degree` is that of the trend that was taken off, if any was.
    """
    t = t - (CRITICAL_T_ABOUT_ZERO - CRITICAL_T if degree is None else T_PER_DEGREE * degree)
    walks = (t > CRITICAL_T) & (carry > LEAST_CARRY)
    if 2 * walks.sum() > np.isfinite(carry).sum():
        return (t > CRITICAL_T_AMONG_WALKS) & (carry > LEAST_CARRY)
    persistent = carry > LEAST_CARRY_OF_A_FEW
    return walks & persistent & (2 * walks[persistent].sum() > persistent.sum())


def unit_root_scores(levels: Floats, lags: int) -> Floats:
    """Return the test's t for each column, with so many lagged differences. NaN parts stretches."""
    products, steps = (
        np.zeros((levels.shape[1], lags + 2, lags + 2)),
        np.zeros(levels.shape[1], int),
    )
    for node, series in enumerate(np.ascontiguousarray(levels.T)):
        stop = max(len(series) - np.isfinite(series)[::-1].argmax(), MOST_TESTED_STEPS)
        series = series[stop - MOST_TESTED_STEPS : stop]
        table = sliding_window_view(series, len(series) - lags - 1)[::-1]  # as (lag, step)
        if np.isnan(series).any():
            paired = table[:, ~np.isnan(table[0] + table[1])]
            if 2 * (table := table[:, ~np.isnan(table.sum(axis=0))]).size < paired.size:
                # Gaps leave few whole stretches, as weekends do. A missing change is then 0.
                changes = np.nan_to_num(np.diff(paired, axis=0)).cumsum(axis=0)
                table = paired[:1] + np.pad(changes, ((1, 0), (0, 0)))
        if (count := table.shape[1]) >= STEPS_PER_WEIGHT * (lags + 2):
            table = table - table.mean(axis=1, keepdims=True)
            products[node], steps[node] = table @ table.T / count, count
    return np.where(steps > 0, dickey_fuller(products, steps), -np.inf)
