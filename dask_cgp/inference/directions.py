"""Which of two series drives the other, where the link is faster than a step.

Two signs are weighed, each by its own standard error, as either may be all there is:

- The source leads a little, so the correlation is higher with it a step early than a step late.
- A target's shock is a mix, and so nearer to normal than its parts. That gives a likelihood ratio
  of the two directions (Hyvarinen and Smith 2013, JMLR 14).
"""

from collections.abc import Callable

import numpy as np

from dask_cgp.numerics.arrays import TINY_ROOT, Floats
from dask_cgp.numerics.significance import normal_scores

# Errors come from leaving out each of so many stretches, as neighbouring steps are not independent.
STRETCHES = 20
# A direction is sure beyond this z, which chance reaches one time in twenty.
SURE_DIRECTION = 2.0
# Hyvarinen's (1998) approximation of negentropy: the weights of its two squares, and the mean of
# log cosh under the normal law. Then how that mean grows with the variance.
PEAK_WEIGHT, SKEW_WEIGHT, NORMAL_LOG_COSH, LOG_COSH_SLOPE = 79.047, 7.4129, 0.37457, 0.30285


def direction_scores(shocks: Floats, now: Floats, last: Floats) -> Floats:
    """Return a z for each pair, positive if its first end drives. All are (end, pair, step)."""
    shocks, now, last = map(_standardized, (shocks, now, last))
    correlation = (shocks[0] * shocks[1]).mean(axis=-1, keepdims=True)
    lead = _jackknifed(np.sign(correlation) * (last[0] * now[1] - last[1] * now[0]), np.asarray)
    # As (direction, cause or what it leaves of the effect, pair, step).
    parts = np.stack([shocks, _standardized(shocks[::-1] - correlation * shocks)], axis=1)
    terms = [parts**2, np.logaddexp(parts, -parts) - np.log(2), parts * np.exp(-(parts**2) / 2)]
    return (lead + _jackknifed(np.array(terms), _likelihood_ratio)) / np.sqrt(2)


def _likelihood_ratio(means: Floats) -> Floats:
    squares, log_cosh, odd = means
    # Leaving a stretch out changes the variance too, which log cosh must not take for a shape.
    peak = log_cosh - NORMAL_LOG_COSH - LOG_COSH_SLOPE * (squares - 1)
    forward, back = (PEAK_WEIGHT * peak**2 + SKEW_WEIGHT * odd**2).sum(axis=1)
    return forward - back


def _jackknifed(terms: Floats, statistic: Callable[[Floats], Floats]) -> Floats:
    """Return the z of a function of the terms' means over the last axis."""
    steps = terms.shape[-1]
    bounds = np.unique(np.linspace(0, steps, STRETCHES + 1).astype(int))
    total, sums = terms.sum(axis=-1, keepdims=True), np.add.reduceat(terms, bounds[:-1], axis=-1)
    freedom = len(bounds) - 2
    error = statistic((total - sums) / (steps - np.diff(bounds))).std(axis=-1) * np.sqrt(freedom)
    return normal_scores(statistic(total / steps)[..., 0] / error.clip(TINY_ROOT), freedom)


def _standardized(values: Floats) -> Floats:
    values = values - values.mean(axis=-1, keepdims=True)
    return values / values.std(axis=-1, keepdims=True).clip(TINY_ROOT)
