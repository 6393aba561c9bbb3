"""What each series' own past says of it, by Burg's recursion. NaN parts the stretches."""

import numpy as np

from dask_cgp.numerics.arrays import ROUNDING, Floats
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT


def partial_autocorrelations(signal: Floats, highest: int) -> tuple[Floats, Floats]:
    """Return those of a (step, node) signal as (node, lag), and the steps that each rests on.

    Both are 0 from the lag at which a node has too few steps.
    """
    reflections, counts = np.zeros((2, signal.shape[1], highest))
    _burg(signal.T.copy(), signal.T.copy(), reflections, counts)
    return reflections, counts


@kernel
def _burg(forwards: Floats, backwards: Floats, reflections: Floats, counts: Floats) -> None:
    """The errors of prediction in each direction start as the series, and are overwritten."""
    for node in range(len(counts)):
        for lag in range(counts.shape[1]):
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
            reflections[node, lag], counts[node, lag] = reflection, count
            for step in range(len(forward)):
                ahead, behind = forward[step], backward[step]
                forward[step] = ahead - reflection * behind
                backward[step] = behind - reflection * ahead
