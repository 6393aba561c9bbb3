"""One fit that an estimator is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.noise import expected_noise, typical
from dask_cgp.estimators.prior import Prior
from dask_cgp.numerics.arrays import Floats
from dask_cgp.options import FitOptions

ROUGH_TOL = 3e-3


@dataclass(frozen=True)
class Request:
    options: FitOptions
    prior: Prior
    lambda1: float = 0.0
    concavity: float = 0.0
    by_noise: bool = False  # lambda1 is a typical node's, and the others' follow their noise
    start: Estimate | None = None
    rough: bool = False  # only to be compared with others, or started from

    @property
    def tol(self) -> float:
        return ROUGH_TOL if self.rough else self.options.tol

    def levels(self, problem: LaggedProblem) -> Floats:
        if not self.by_noise:
            return np.full(problem.nodes, float(self.lambda1))
        noise = expected_noise(problem, self.start)
        return self.lambda1 * np.sqrt(noise / typical(noise))


Estimator: TypeAlias = Callable[[LaggedProblem, Request], Estimate]
