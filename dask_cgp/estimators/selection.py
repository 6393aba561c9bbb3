"""From the options to the estimates they ask for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.density import at_density
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.methods import METHODS, concavities
from dask_cgp.estimators.noise import noise_level
from dask_cgp.estimators.prior import Prior
from dask_cgp.estimators.request import Request
from dask_cgp.estimators.tuning import fitted, tuned
from dask_cgp.options import FitOptions, is_auto

# In standard errors of a slope: from only the surest edges to well past the best prediction.
PATH_STRENGTHS = 10.0, 1.2


def estimate(
    problem: LaggedProblem, options: FitOptions, prior: Prior, start: Estimate | None = None
) -> Estimate:
    method, request = METHODS[options.algorithm], replace(_request(options, prior), start=start)
    if prior.graph is not None:
        return fitted(problem, method, request)
    if options.density is not None:
        return at_density(problem, method, request, options.density)
    if is_auto(options.lambda1):
        return tuned(problem, method, request)
    return fitted(problem, method, replace(request, lambda1=float(options.lambda1)))


def carried_on(
    problem: LaggedProblem,
    options: FitOptions,
    prior: Prior,
    lambda1: float,
    concavity: float,
    start: Estimate | None,
) -> Estimate:
    """Fit with penalties that were chosen on earlier data."""
    request = Request(options, prior, lambda1, concavity, by_noise=True, start=start)
    return fitted(problem, METHODS[options.algorithm], request)


def estimate_path(
    problem: LaggedProblem, options: FitOptions, prior: Prior, lambdas: int | Sequence[float]
) -> Iterator[Estimate]:
    """Yield the estimate at each lambda1, largest first, each started from the one before."""
    if isinstance(lambdas, int):
        lambdas = (noise_level(problem) * np.geomspace(*PATH_STRENGTHS, lambdas)).tolist()
    request = _request(options, prior)
    for lambda1 in sorted(lambdas, reverse=True):
        point = fitted(problem, METHODS[options.algorithm], replace(request, lambda1=lambda1))
        request = replace(request, start=point)
        yield point


def _request(options: FitOptions, prior: Prior) -> Request:
    return Request(options, prior, concavity=concavities(METHODS[options.algorithm], options)[0])
