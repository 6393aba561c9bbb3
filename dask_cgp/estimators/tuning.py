"""Choose lambda1, and the penalty's shape, by the error on held-out blocks of time."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.errors import warn
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.methods import Method, concavities
from dask_cgp.estimators.noise import noise_level
from dask_cgp.estimators.request import Request
from dask_cgp.estimators.validation import Trial, Validation, mean_squares

RATIO = 0.85
LONGEST_WALK = 14
CLOSE = 4.0  # as a share of the error, times the root of the held-out values
# A gain under this many nats over all held-out values, or this share, is no reason to walk on.
LEAST_GAIN, LEAST_SHARE = 0.5, 2e-5


def usual_strength(nodes: int, concavity: float) -> float:
    """Return where the best lambda1 tends to be, in standard errors of a slope."""
    return float(np.sqrt(2 * np.log(nodes + 1))) * (0.52 + 0.4 * concavity)


def tuned(problem: LaggedProblem, method: Method, request: Request) -> Estimate:
    trials = _search(problem, method, request)
    best = min(trials, key=attrgetter("error"))
    estimate = fitted(problem, method, replace(best.request, start=best.estimates[-1]))
    trials.sort(key=lambda trial: (-trial.request.concavity, -trial.request.lambda1))
    return estimate.noting(
        {"held_out_error": best.error},
        tried_lambda1=("try1", [trial.request.lambda1 for trial in trials]),
        tried_concavity=("try1", [trial.request.concavity for trial in trials]),
        tried_edges=("try1", [np.mean([e.edge_count for e in t.estimates]) for t in trials]),
        tried_error=("try1", [trial.error for trial in trials]),
    )


def fitted(problem: LaggedProblem, method: Method, request: Request) -> Estimate:
    estimate = method.fit(problem, request).noting({"lambda1": float(request.lambda1)})
    if estimate.thresholds is None:
        return estimate
    # So far the noise was that of the clipped residuals, which is what penalties follow.
    return replace(estimate, noise_variance=mean_squares(problem, estimate))


def _search(problem: LaggedProblem, method: Method, request: Request) -> list[Trial]:
    """Find the first shape's best lambda1. Search another shape only if it starts out close."""
    validation = Validation(problem, method.fit)
    enough = max(2 * LEAST_GAIN / (problem.nodes * validation.held_out_steps), LEAST_SHARE)
    shapes = concavities(method, request.options)
    lambda1 = (
        usual_strength(problem.nodes, shapes[0]) * noise_level(problem) / request.options.l1_ratio
    )
    first = validation.score(replace(request, lambda1=lambda1, concavity=shapes[0], by_noise=True))
    trials = _walk(validation, first, enough)
    for shape in shapes[1:]:
        best = min(trials, key=attrgetter("error"))
        usual, own = (usual_strength(problem.nodes, s) for s in (shape, best.request.concavity))
        reshaped = replace(
            best.request, lambda1=best.request.lambda1 * usual / own, concavity=shape
        )
        first = validation.score(reshaped)  # Afresh, or it would keep the other's local minimum.
        margin = CLOSE / np.sqrt(problem.nodes * validation.held_out_steps)
        close = first.error < best.error * (1 + margin)
        trials += _walk(validation, first, enough) if close else [first]
    return trials


def _walk(validation: Validation, first: Trial, enough: float) -> list[Trial]:
    """Lower lambda1 while the error falls by the share `enough` or, if it does not, raise it."""
    trials = [first]
    for ratio in (RATIO, 1 / RATIO):
        last = first
        for pace in range(LONGEST_WALK):
            # Far from the usual strength, the error changes slowly.
            lambda1 = last.request.lambda1 * ratio ** (1 + pace // 4)
            trials.append(validation.score(replace(last.request, lambda1=lambda1), last))
            if trials[-1].error > last.error * (1 - enough):
                break
            last = trials[-1]
        else:
            warn(f"The held-out error was still falling at lambda1={lambda1:.3g}, the last tried.")
        if last is not first:
            break
    return trials
