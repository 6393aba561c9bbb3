"""Responses by regressing what came later on one node's shock (Jorda 2005, Am. Econ. Rev. 95(1)).

The model serves only to take out what was to be expected. Its shocks are unrelated from step to
step, so errors that allow for changing variance are enough, however far ahead (Montiel Olea and
Plagborg-Moller 2021, Econometrica 89(4)).
"""

import numpy as np

from dask_cgp.numerics import propagation
from dask_cgp.numerics.arrays import TINY, Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics

# A step ahead needs so many shocks. Memory: so many values of past errors are held at once.
FEWEST_SHOCKS, VALUES_AT_ONCE = 10, 2**24


def local_projections(
    dynamics: Dynamics, residuals: Floats, impacts: Floats, shocks: Floats, steps: int, summed: Ints
) -> Floats:
    """Return the responses and their standard errors, each as (step, node, shock).

    `residuals` are (step, node) and `shocks` (step, shock). Both are NaN where a run breaks.
    `impacts` take the residuals' place in the shock's own step. Each node's response is `summed` 0
    to 2 times.
    """
    (length, nodes), reached = residuals.shape, min(steps + 1, len(residuals))
    shocks, residuals, impacts = (
        own - np.nanmean(own, axis=0) for own in (shocks, residuals, impacts)
    )
    shocks = shocks / (units := np.nanmax(np.abs(shocks), axis=0).clip(TINY))  # for fourth powers
    is_whole = np.pad(np.isfinite(residuals).all(axis=1), (0, reached))
    residuals = np.pad(np.nan_to_num(residuals), ((0, reached), (0, 0))).T
    # The sums of x^a y^b, for a shock x and an error y, as (step, a, b, node, shock).
    sums = np.zeros((steps + 1, 5, 3, nodes, shocks.shape[1]))
    size = max(VALUES_AT_ONCE // (nodes * (dynamics.lags + 1)), 1)
    for start in range(0, length, size):
        own = shocks[start : start + size]
        counts, own, (once, levels) = np.isfinite(own), np.nan_to_num(own), np.zeros((2, 1))
        # An error h steps on is the model's response to all the shocks since the origin.
        pushes = [residuals[:, start + step :][:, : len(own)] for step in range(reached)]
        pushes[0] = np.nan_to_num(impacts[start : start + size]).T
        nothing = np.zeros((dynamics.lags, *pushes[0].shape))
        for step, errors in enumerate(propagation.continued(dynamics, nothing, reached, pushes)):
            counts = counts & is_whole[start + step :][: len(own), None]
            once = once * (summed > 0)[:, None] + errors
            levels = levels * (summed > 1)[:, None] + once
            for a, b in (0, 0), (2, 0), (4, 0), (1, 1), (3, 1), (2, 2):
                sums[step, a, b] += (
                    levels**b @ (own**a * counts) if b else (own**a * counts).sum(axis=0)
                )
    count, power = sums[:, 0, 0], sums[:, 2, 0].clip(TINY)
    slopes = sums[:, 1, 1] / power
    squares = (sums[:, 2, 2] - 2 * slopes * sums[:, 3, 1] + slopes**2 * sums[:, 4, 0]).clip(0)
    errors = np.sqrt(squares * count / (count - 2).clip(1)) / power
    return np.where(count >= FEWEST_SHOCKS, [slopes, errors], np.nan) / units
