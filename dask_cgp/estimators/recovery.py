"""A from the filters R_i: R_1 itself, or the sparse matrix near it that commutes with the rest.

minimise over A   v |R_1 - A|^2  +  lambda1 |vec A|_1  +  lambda3 sum_(i > 1) |[A, R_i]|^2

v is a typical node's variance, which is 1 on standardised series. It puts the first term in the
penalties' unit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.execution import run, share, task
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.noise import power, typical
from dask_cgp.estimators.request import Request
from dask_cgp.numerics.block_descent import Setting
from dask_cgp.numerics.commutators import BlockProblem
from dask_cgp.numerics.rows import RowFit
from dask_cgp.options import is_auto

MAX_STEPS = 2000


def commutator_penalty(problem: LaggedProblem, request: Request) -> float:
    """Return lambda3. The fewer steps there are for each dense entry, the more must hold it."""
    if not is_auto(request.options.lambda3):
        return float(request.options.lambda3)
    if request.options.method == "simplified":  # Its filters are sparse, and need no holding.
        return typical(power(problem))
    return typical(power(problem)) * max(2 * problem.nodes**2 / problem.steps, 1.0)


def recover_graph(problem: LaggedProblem, request: Request, filters: Estimate) -> Estimate:
    estimate = replace(filters, later_filters=(), first_step=filters)
    if request.options.a_from == "first":
        return estimate
    lambda3 = commutator_penalty(problem, request)
    setting = Setting(request.penalty(filters.penalty), lambda3, request.tol)
    inputs = (share(given, problem.moments()) for given in (filters.dynamics.matrices, setting))
    solved = task(nearest_commuting, *inputs, variance=typical(power(problem)))
    ((fit, settled),), _ = run("Recovering the graph", [solved], alone=True)
    estimate = replace(estimate, adjacency=fit.coefs, settled=estimate.settled and settled)
    return estimate.noting({"lambda3": lambda3})


def nearest_commuting(
    filters: Sequence[csr_array], setting: Setting, variance: float
) -> tuple[RowFit, bool]:
    first, *later = filters
    gram, linear = 2 * variance * np.eye(first.shape[0]), 2 * variance * first.toarray()
    block = BlockProblem(gram, linear, later, setting.lambda3)
    return block.solve_sparse(first, setting.penalty, setting.tol, MAX_STEPS)
