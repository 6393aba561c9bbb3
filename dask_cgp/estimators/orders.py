"""Choose the number of lags by the error on held-out blocks of time."""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.methods import METHODS, concavities
from dask_cgp.estimators.noise import noise_level
from dask_cgp.estimators.request import Request
from dask_cgp.estimators.tuning import usual_strength
from dask_cgp.estimators.validation import Validation

PATIENCE = 2
# A further lag must gain this many nats over all held-out values, and this share of the error.
LEAST_GAIN, LEAST_SHARE = 4.0, 2e-4


def compare_orders(problem: LaggedProblem, request: Request) -> tuple[int, list[float]]:
    """Return the best order up to the problem's own, and the error of each order tried."""
    method = METHODS[METHODS[request.options.algorithm].orders_by]
    concavity = concavities(method, request.options)[0]
    request = replace(request, concavity=concavity, by_noise=True)
    best, errors = 1, []
    for lags in range(1, problem.lags + 1):
        lower = problem.up_to(lags)
        validation = Validation(lower, method.fit)
        lambda1 = usual_strength(problem.nodes, concavity) * noise_level(lower)
        trial = validation.score(replace(request, lambda1=lambda1))
        errors.append(trial.error)
        needed = max(2 * LEAST_GAIN / (problem.nodes * validation.held_out_steps), LEAST_SHARE)
        if np.log(errors[best - 1] / trial.error) > needed:
            best = lags
        elif lags - best >= PATIENCE:
            break
    return best, errors
