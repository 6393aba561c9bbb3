"""The paper's extended algorithm: from the base estimate to a local minimum in (A, c)."""

from dataclasses import replace

import numpy as np

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.base import base
from dask_cgp.estimators.descent import descend
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.noise import expected_noise, typical
from dask_cgp.estimators.objective import Objective, Point
from dask_cgp.estimators.request import Request
from dask_cgp.options import is_auto


def extended(problem: LaggedProblem, request: Request) -> Estimate:
    first = base(problem, request)
    noise = typical(expected_noise(problem, first))
    penalty = request.penalty(first.penalty)
    lambda2 = first.facts["lambda2"]
    if is_auto(request.options.lambda2):
        # With less, the descent shrinks A to save its penalty, and inflates c to make up for it.
        lambda2 = max(lambda2, noise * first.edge_count / problem.steps)
    objective = Objective(np.ones(problem.nodes), penalty, lambda2, noise)

    @any_loss
    def polish(problem: LaggedProblem, request: Request) -> Estimate:
        start = request.start or first
        assert start.c is not None
        point = Point(start.adjacency, start.c, problem.term_products(start.adjacency))
        return descend(problem, request, objective, point).as_estimate(first.penalty)

    last = replace(polish(problem, replace(request, start=first)), first_step=first.first_step)
    records = first.records | {"base_objective": ("sweep", first.records["objective"][1])}
    return last.noting(first.facts | {"lambda2": lambda2}, **records | last.records)
