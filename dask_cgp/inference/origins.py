"""How much of what a node did is its own doing.

Its lagged drivers excuse a node if the model foresaw its move. It needs no excuse if it did not
move, as when only a driver's sensor is wrong. And within a step it may only follow another.

Same-step links need no direction for that. A shock reaches a follower together with the follower's
own noise, so it stands out most where it began, once the nodes that stayed calm are allowed for.
"""

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.inference.habits import Habits
from dask_cgp.inference.surprises import Judge, Surprises
from dask_cgp.numerics.alarms import SHIFT_STEPS, trailing_scores
from dask_cgp.numerics.arrays import TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.significance import SURE_Z

# Time: in one step, so many of the nodes that stand out most are set against one another.
MOST_COMPARED = 128


def unexplained(found: Surprises, judge: Judge, habits: Habits, wanted: Flags) -> Floats:
    """Return a (step, node) z: of that step, or of a few steps up to it if that is higher.

    Only at the `wanted` steps can nodes excuse one another within the step.
    """
    sizes, shocks = habits.sizes.error, np.sqrt(judge.noise)
    precision = csr_array(habits.precision.multiply(shocks).multiply(shocks[:, None]))
    is_linked = np.diff(precision.indptr) > 1
    errors, is_missing = np.nan_to_num(found.errors) / shocks, np.isnan(found.errors) & is_linked
    # A node's move may be hidden by what its drivers ordinarily add.
    slack, scores = np.sqrt(judge.own_past_noise) / sizes, np.zeros(errors.shape)
    for steps in (1, *SHIFT_STEPS.values()):
        sums, own = trailing_scores(errors, steps), trailing_scores(found.own_errors / sizes, steps)
        z = np.abs(sums) * shocks / sizes
        z_moved = np.minimum(z, own * np.sign(sums) + slack).clip(0)
        stands_out = (z > SURE_Z) & is_linked
        for step in np.flatnonzero(wanted & stands_out.any(axis=1)):
            nodes = np.flatnonzero(stands_out[step] | is_missing[step])
            nodes = nodes[np.argsort(-z[step, nodes], kind="stable")[:MOST_COMPARED]]
            # What a missing node would have shown is not known, and it gets no score.
            shares = z_moved[step, nodes] / np.abs(sums[step, nodes]).clip(SURE_Z)
            z_moved[step, nodes] = _among(sums[step], nodes, precision, shares)
        np.maximum(scores, z_moved, out=scores)
    return scores


def _among(errors: Floats, nodes: Ints, precision: csr_array, shares: Floats) -> Floats:
    """Score some nodes given all the others, and let the highest excuse those that go with it.

    `shares` turn their errors into z's. The links were learnt on ordinary steps, and may not hold
    in an incident. So a z is the geometric mean of that with the calm nodes allowed for and that
    without. And one that is excused keeps its z times its ratio to the highest, as it may be the
    origin itself if it is nearly as high.
    """
    rows = precision[nodes]
    covariance = np.linalg.inv(rows[:, nodes].toarray())
    left = covariance @ (rows @ errors)
    z = shares * np.sqrt(np.abs(left * errors[nodes]) / np.sqrt(covariance.diagonal()))
    units, scores = z / np.abs(left).clip(TINY_ROOT), np.zeros(len(nodes))
    while z.max() > SURE_Z:
        origin = z.argmax()
        np.maximum(scores, z**2 / z[origin], out=scores)
        rest = left - covariance[origin] / covariance[origin, origin] * left[origin]
        left = rest.clip(np.minimum(left, 0), np.maximum(left, 0))  # An excuse never adds blame.
        left[origin] = 0.0
        z = np.abs(left) * units
    return np.maximum(scores, z)
