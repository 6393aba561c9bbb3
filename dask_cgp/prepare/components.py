"""The series' leading principal components, which stand for hidden factors, or a field's modes."""

import numpy as np

from dask_cgp.engine.problem import LaggedProblem, Replicas
from dask_cgp.estimators.interface import nodes_by_carry
from dask_cgp.numerics.arrays import ROUNDING, Floats
from dask_cgp.options import MOST_FACTORS

# Randomised subspace iteration, with so many spare vectors and as many rounds (Halko, Martinsson
# and Tropp 2011, SIAM Review 53(2), ask for 5 to 10 of the first and a few of the second).
SPARE_VECTORS = 8


def principal_components(problem: LaggedProblem, count: int) -> Floats:
    """Return the (factor, node) weights of at least so many components, of unit variance.

    The same are found whatever the count, up to `MOST_FACTORS`.
    """
    variances, modes = leading_modes(problem, max(count, MOST_FACTORS))
    weights = (modes / np.sqrt(variances.clip(ROUNDING * variances[0]))).T
    # The sign is free, so the largest weights are made positive.
    return weights * np.where((weights * abs(weights)).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)


def leading_modes(
    problem: LaggedProblem, count: int, roots: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the largest variances and their (node, mode) directions, of series times `roots`."""
    replicas = Replicas.of(problem.with_sources(np.zeros((0, problem.nodes)), (1,)))
    return replicas.map("Finding factors", _modes, roots, [count])[0]


def _modes(problem: LaggedProblem, roots: Floats | None, count: int) -> tuple[Floats, Floats]:
    # A rotation mixes the last modes with the first, so it needs those to be as good.
    nodes, width = problem.nodes, count * (1 if roots is None else 2) + SPARE_VECTORS
    scale = 1.0 if roots is None else roots[:, None]
    if nodes > width * (SPARE_VECTORS + 2):  # Else all the directions at once cost less.
        vectors = np.empty((nodes, width))
        vectors[nodes_by_carry(problem)] = np.random.default_rng(0).standard_normal((nodes, width))
        for _ in range(SPARE_VECTORS):
            vectors = np.linalg.qr(scale * problem.covariance_times(scale * vectors))[0]
    else:
        vectors = np.eye(nodes)
    variances, rotation = np.linalg.eigh(
        (scale * vectors).T @ problem.covariance_times(scale * vectors)
    )
    return variances[::-1][:count], vectors @ rotation[:, ::-1][:, :count]
