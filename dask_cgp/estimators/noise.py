"""How noisy each node is, which is what penalties are measured against."""

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.terms import own_past_errors

# Moments resolve no smaller share of a node's variance, and an exact fit must not divide by zero.
LEAST_NOISE = 1e-8


def typical(values: Floats) -> float:
    """Return the geometric mean, which a few nodes in other units cannot dominate."""
    return float(np.exp(np.log(values).mean()))


def power(problem: LaggedProblem) -> Floats:
    """Return each node's mean square. One that is flat on these steps counts as nearly so."""
    own = problem.own_products()[:, 0, 0]
    return np.maximum(own, LEAST_NOISE**2 * (own.max() or 1.0))


def as_new_errors(problem: LaggedProblem, mean_squares: Floats, sizes: Ints | int) -> Floats:
    """Raise fitted mean squares to those expected on new data, by generalised cross-validation."""
    spare = np.maximum(1.0 - sizes / problem.steps, 0.2)
    return np.maximum(mean_squares / spare**2, LEAST_NOISE * power(problem))


def expected_noise(problem: LaggedProblem, estimate: Estimate | None) -> Floats:
    """Return each node's error under an estimate or, with none, when predicted by its own past."""
    if estimate is not None:
        return as_new_errors(problem, estimate.noise_variance, estimate.row_sizes)
    return as_new_errors(problem, own_past_errors(problem.own_products()), problem.lags)


def noise_level(problem: LaggedProblem) -> float:
    """Return the lambda1 that equals one standard error of a typical slope."""
    variance = typical(expected_noise(problem, None)) * typical(power(problem))
    return float(np.sqrt(variance / problem.steps))
