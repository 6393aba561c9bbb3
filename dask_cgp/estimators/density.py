"""Find the lambda1 that leaves a given share of all possible edges."""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.errors import warn
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.methods import Method
from dask_cgp.estimators.noise import noise_level
from dask_cgp.estimators.request import Request
from dask_cgp.estimators.tuning import fitted

MAX_TRIES = 30
CLOSE, TOLERABLE = 0.01, 0.05


def at_density(problem: LaggedProblem, method: Method, request: Request, share: float) -> Estimate:
    pairs = problem.nodes * (problem.nodes - 1)
    wanted = round(share * pairs)
    lambda1, too_low, too_high = 4 * noise_level(problem), 0.0, np.inf
    tried, counts, best, sparser = [], [], None, None
    for _ in range(MAX_TRIES):
        # Always from the sparse side, so that a concave penalty's edges do not linger.
        estimate = fitted(problem, method, replace(request, lambda1=lambda1, start=sparser))
        tried.append(lambda1)
        counts.append(estimate.edge_count)
        if best is None or abs(counts[-1] - wanted) < abs(best.edge_count - wanted):
            best = estimate
        if abs(counts[-1] - wanted) <= CLOSE * wanted:
            break
        if counts[-1] > wanted:
            too_low = lambda1
        else:
            too_high, sparser = lambda1, estimate
        if too_low and too_high < np.inf:
            lambda1 = np.sqrt(too_low * too_high)
        else:
            lambda1 *= 2.0 if too_low else 0.6
    assert best is not None
    if abs(best.edge_count - wanted) > max(TOLERABLE * wanted, 1):
        warn(
            f"density={share:g} was asked for, and the nearest found is "
            f"{best.edge_count / pairs:.3g}."
        )
    return best.noting({}, tried_lambda1=("try1", tried), tried_edges=("try1", counts))
