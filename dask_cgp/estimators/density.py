"""Find the lambda1 that leaves a given share of all possible edges."""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.errors import warn
from dask_cgp.estimators.interface import Estimate, Request, noise_level
from dask_cgp.estimators.methods import estimate

# The search aims this near the count, and warns past the second share.
DENSITY_GOAL, DENSITY_TOLERATED = 0.01, 0.05
# It starts at so many standard errors, and falls by this ratio until it has too many edges. The
# results of the paper's methods, which are kept as released, rest on these.
FIRST_STRENGTH, DESCENT, MOST_BISECTIONS = 4, 0.6, 30


def estimate_at_density(problem: LaggedProblem, request: Request, share: float) -> Estimate:
    pairs = problem.nodes * (problem.nodes - 1)
    wanted = round(share * pairs)
    lambda1, too_low, too_high = FIRST_STRENGTH * noise_level(problem), 0.0, np.inf
    lambdas, counts, sparser, best = [], [], None, None
    for _ in range(MOST_BISECTIONS):
        # Always from the sparse side, so that a concave penalty's edges do not linger.
        found = estimate(problem, replace(request, lambda1=lambda1, start=sparser))
        lambdas.append(lambda1)
        counts.append(found.edge_count)
        if best is None or abs(counts[-1] - wanted) < abs(best.edge_count - wanted):
            best = found
        if abs(counts[-1] - wanted) <= DENSITY_GOAL * wanted:
            break
        if counts[-1] > wanted:
            too_low = lambda1
        else:
            too_high, sparser = lambda1, found
        if too_low and too_high < np.inf:
            lambda1 = np.sqrt(too_low * too_high)
        else:
            lambda1 *= 2.0 if too_low else DESCENT
    assert best is not None
    if abs(best.edge_count - wanted) > max(DENSITY_TOLERATED * wanted, 1):
        nearest = best.edge_count / pairs
        warn(f"density={share:g} was asked for, and the nearest found is {nearest:.3g}.")
    return best.noting({}, tried_lambda1=("try1", lambdas), tried_edges=("try1", counts))
