"""One fit that an estimator is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.noise import expected_noise, typical
from dask_cgp.estimators.prior import Prior
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.penalty import Penalty
from dask_cgp.options import FitOptions

ROUGH_TOL = 3e-3
# In nats of log-likelihood per node. Below the default tol, it falls with the square.
GAIN_PER_TOL = 50.0
# With more steps than this, a nat is too small a share of the error to matter.
PLENTY_OF_STEPS = 50_000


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

    def enough_gain(self, problem: LaggedProblem, noise: float) -> float:
        """Return the fall in the loss below which an outer loop has converged."""
        nats = GAIN_PER_TOL * self.tol * min(self.tol / FitOptions.tol, 1.0)
        return problem.nodes * noise * max(nats / min(problem.steps, PLENTY_OF_STEPS), 1e-14)

    def for_first_step(self) -> Self:
        return replace(self, start=self.start and (self.start.first_step or self.start))

    def penalty(self, levels: Floats, lags: int = 1) -> Penalty:
        """Return the penalty that treats each of `lags` matrices alike."""
        prior, share = self.prior, self.options.l1_ratio
        return Penalty(
            share * levels[None],
            np.tile(prior.source_weights, lags),
            sparse.hstack([prior.unpenalized] * lags, format="csr"),
            prior.mask and prior.mask.repeated(lags),
            ridge=(1 - share) / share,
        )

    def levels(self, problem: LaggedProblem) -> Floats:
        if not self.by_noise:
            return np.full(problem.nodes, float(self.lambda1))
        noise = expected_noise(problem, self.start)
        return self.lambda1 * np.sqrt(noise / typical(noise))


Estimator: TypeAlias = Callable[[LaggedProblem, Request], Estimate]
