"""Bars and corrections that tests all over the package share."""

import numpy as np
from scipy import special

from dask_cgp.numerics.arrays import ROUNDING, Floats

# The conventional level of a test.
LEVEL = 0.05
# A normal score that chance reaches once in a thousand times: Shewhart's (1931) three sigma.
SURE_Z = 3.0
# A source dominates its row at twice that. A smaller gain hardly moves the row's residual, so it
# does not call for another screen.
DOMINANT_Z = 2 * SURE_Z
# A gain in log-likelihood that Kass and Raftery (1995, JASA 90) call very strong evidence, with a
# nat to spare.
CLEAR_NATS = 6.0
# The power check plants edges of this weight between standardised series, each of which then makes
# a seventh of its target's variance. Power is low if such an edge is likelier missed than found.
PLANTED_WEIGHT, LOW_POWER = 0.4, 0.5
# The fewest steps for each unpenalised weight (Vittinghoff and McCulloch 2007, Am. J. Epidemiol.).
STEPS_PER_WEIGHT = 5
# The fewest for each factor or delay that is searched for. Ablation: "reach of delays".
STEPS_PER_SEARCH = 20
# The median absolute deviation of a standard normal, which is its upper quartile.
NORMAL_MAD = float(special.ndtri(0.75))
# The highest quantile of a series' changes that the two around each of 5% of wild readings cannot
# reach. It sizes the changes of a rounded series, whose median change may be 0.
HIGH_QUANTILE = 0.9


def bonferroni(tests: float) -> float:
    """Return the z that any of so many two-sided tests reaches by chance with probability `LEVEL`.

    >>> round(bonferroni(1), 2), round(bonferroni(1000), 2)
    (1.96, 4.06)
    """
    return float(-special.ndtri(LEVEL / 2 / max(tests, 1)))


def normal_scores(t: Floats, freedom: Floats | float) -> Floats:
    """Return the normal quantiles of Student's t, by Wallace's (1959) close approximation."""
    return np.copysign(np.sqrt((freedom - 0.5) * np.log1p(t**2 / freedom)), t)


def sidak(z: Floats, weights: Floats) -> Floats:
    """Return the scores whose p-values are `1 - (1 - p)^(1 / weight)`.

    If the weights add up to 1, the best of independent tests is again standard normal.

    >>> sidak(np.array([2.0, -40.0]), np.array([1.0, 0.1])).round(2)
    array([  2.  , -39.94])
    """
    log_p = np.log(2) + special.log_ndtr(-np.abs(z))
    tiny = np.log(ROUNDING)  # Below this, the p-value is simply divided by its weight.
    exact = np.log(-np.expm1(np.log1p(-np.exp(log_p.clip(tiny, -ROUNDING))) / weights))
    log_p = np.where(log_p > tiny, exact, log_p - np.log(weights))
    return np.copysign(special.ndtri_exp(log_p - np.log(2)), z)


def q_values(z: Floats, tests: int) -> Floats:
    """Adjust by Benjamini and Hochberg (1995), as if the other `tests` had shown nothing.

    >>> q_values(np.array([1.0, -4.0]), tests=100).round(4)
    array([1.    , 0.0063])
    """
    order = np.argsort(np.abs(z))
    ratios = 2 * special.ndtr(-np.abs(z[order])) * tests / np.arange(len(z), 0, -1)
    q = np.empty(len(z))
    q[order] = np.minimum.accumulate(ratios).clip(max=1.0)
    return q
