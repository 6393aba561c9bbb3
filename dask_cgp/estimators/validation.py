"""Score a request on blocks of time that its fits have not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.noise import LEAST_NOISE, power, typical
from dask_cgp.estimators.request import Estimator, Request
from dask_cgp.numerics.arrays import Floats


@dataclass(frozen=True)
class Trial:
    request: Request  # with lambda1 as it would be on all the steps
    estimates: Sequence[Estimate]  # one per fold
    error: float  # a typical node's mean squared error on the held-out steps


class Validation:
    def __init__(self, problem: LaggedProblem, estimator: Estimator) -> None:
        self._problem, self._estimator, self._folds = problem, estimator, problem.folds()
        self.held_out_steps = sum(test.steps for _, test in self._folds)

    def score(self, request: Request, start: Trial | None = None) -> Trial:
        estimates, total = [], np.zeros(self._problem.nodes)
        for fold, (train, test) in enumerate(self._folds):
            # Penalties that stand equally far above the noise fall with the root of the steps.
            lambda1 = request.lambda1 * np.sqrt(self._problem.steps / train.steps)
            begin = start.estimates[fold] if start else None
            own = replace(request, lambda1=lambda1, start=begin, rough=True)
            estimates.append(self._estimator(train, own))
            total += test.steps * mean_squares(test, estimates[-1])
        errors = np.maximum(total / self.held_out_steps, LEAST_NOISE * power(self._folds[0][0]))
        return Trial(request, estimates, typical(errors))


def mean_squares(problem: LaggedProblem, estimate: Estimate) -> Floats:
    if estimate.c is None:
        return problem.regression().mean_squares(estimate.side_by_side())
    return problem.term_products(estimate.adjacency).mean_squares(estimate.c)
