"""The three algorithms of Mei and Moura (2017). Each finds filters R_i, then A, then c.

`base` (Algorithm 1) makes the filters nearly commute. `simplified` (Algorithm 2) takes them from a
lasso VAR. `extended` (Algorithm 3) goes on from `base` to a local minimum of eq. 7 in (A, c).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.domains import is_auto
from dask_cgp.engine.execution import Resident
from dask_cgp.engine.gram_route import GramProblem
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.alternating_descent import Objective, Point, descend
from dask_cgp.estimators.filter_coefficients import CoefficientProblem, with_coefficients
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.interface import (
    Estimate,
    Request,
    Stop,
    expected_noise,
    geometric_mean,
    node_variances,
)
from dask_cgp.estimators.sparse_var import lasso_var, var_path
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.moments.covariances import Covariances
from dask_cgp.numerics.solvers.commutators import (
    Iterate,
    Setting,
    first_iterate,
    nearest_commuting,
    sweep,
)
from dask_cgp.numerics.solvers.working_set import RowFit

ROUGH_SWEEPS, PATIENCE = 3, 3


def simplified(problem: LaggedProblem, request: Request) -> Estimate:
    return _from_filters(problem, request, lasso_var(problem, request.for_first_step()))


def simplified_path(
    problem: LaggedProblem, request: Request, lambdas: Sequence[float]
) -> list[Estimate]:
    return [_from_filters(problem, request, point) for point in var_path(problem, request, lambdas)]


def base(problem: LaggedProblem, request: Request) -> Estimate:
    # Stopping early protects only a descent that starts from zero.
    afresh = replace(request, start=None) if is_auto(request.options.lambda3) else request
    return _from_filters(problem, request, _commuting_var(problem, afresh.for_first_step()))


def extended(problem: LaggedProblem, request: Request) -> Estimate:
    first = base(problem, request)
    noise = geometric_mean(expected_noise(problem, first))
    lambda2 = first.facts["lambda2"]
    if is_auto(request.options.lambda2):
        # With less, the descent shrinks A to save its penalty, and inflates c to make up for it.
        lambda2 = max(lambda2, noise * first.edge_count / problem.steps)
    objective = Objective(np.ones(problem.nodes), request.penalty(first.penalty), lambda2, noise)

    @any_loss
    def polish(problem: LaggedProblem, request: Request) -> Estimate:
        start = request.start or first
        assert start.c is not None
        point = Point(start.adjacency, start.c, problem.term_products(start.adjacency))
        return descend(problem, request, objective, point).as_estimate(first.penalty)

    last = replace(polish(problem, replace(request, start=first)), first_step=first.first_step)
    records = first.records | {"base_objective": ("sweep", first.records["objective"][1])}
    return last.noting(first.facts | {"lambda2": lambda2}, **records | last.records)


def _from_filters(problem: LaggedProblem, request: Request, filters: Estimate) -> Estimate:
    """Take A as R_1 or by eq. 10, then fit c."""
    graph = replace(filters, later_filters=(), first_step=filters)
    if request.options.a_from == "commutator":
        setting = _setting(problem, request, filters.penalty)
        given = filters.dynamics.matrices, setting, geometric_mean(node_variances(problem))
        solved = _covariances(problem).apply("Recovering the graph", _recover_graph, *given)
        fit, settled = solved.fetch("Recovering the graph", tuple)
        stopped: Stop = graph.stopped if settled else "iteration limit"
        graph = replace(graph, adjacency=fit.coefs, stopped=stopped)
        graph = graph.noting({"lambda3": setting.lambda3})
    return with_coefficients(problem, request, graph)


@any_loss
def _commuting_var(problem: LaggedProblem, request: Request) -> Estimate:
    """Lower eq. 8 by sweeps of eq. 9, until it settles.

    With few steps per node it never does: the dense filters go on fitting noise, and drag R_1 with
    them. So `lambda3="auto"` also stops at the sweep whose R_1 makes the best graph process.
    """
    row_lambdas = request.lambda1 * request.row_weights(problem)
    setting, covariances = _setting(problem, request, row_lambdas), _covariances(problem)
    enough = request.enough_gain(problem, geometric_mean(node_variances(problem)))
    zeros = [csr_array((problem.nodes, problem.nodes))] * problem.lags
    start = request.start.dynamics.matrices if request.start else zeros
    state = covariances.apply("Sweeping", first_iterate, start, setting)
    values: list[float] = []
    kept, kept_sweeps, best, settled = state, 0, np.inf, False
    while not settled and len(values) < _most_sweeps(problem, request):
        state = covariances.apply("Sweeping", sweep, state, setting)
        value, first = state.fetch("Sweeping", _progress)
        values.append(value)
        guarded = is_auto(request.options.lambda3)
        merit = _as_graph_process(problem, first, setting) if guarded else value
        if merit <= best:
            kept, kept_sweeps, best = state, len(values), merit
        stalled = len(values) > 1 and values[-2] - value < enough
        settled = stalled or len(values) - kept_sweeps >= (1 if request.rough else PATIENCE)
    facts = {"lambda3": setting.lambda3, "stopped_early": kept_sweeps < len(values)}
    estimate = kept.fetch("Collecting the filters", _as_estimate)
    stopped: Stop = "converged" if settled else "iteration limit"
    estimate = replace(
        estimate,
        penalty=row_lambdas,
        stopped="early stopping" if facts["stopped_early"] else stopped,
    )
    return estimate.noting(facts, objective=("iteration", values[:kept_sweeps]))


def _covariances(problem: LaggedProblem) -> Resident:
    assert isinstance(problem, GramProblem), "The options keep dense methods off the wide route."
    return problem.on_one_worker()


def _setting(problem: LaggedProblem, request: Request, row_lambdas: Floats) -> Setting:
    if is_auto(lambda3 := request.options.lambda3):
        lambda3 = geometric_mean(node_variances(problem))
        # The fewer steps there are for each entry of a dense filter, the more must hold it.
        if request.options.method != "simplified":
            lambda3 *= max(2 * problem.nodes**2 / problem.steps, 1.0)
    return Setting(request.penalty(row_lambdas), float(lambda3), request.tol)


def _most_sweeps(problem: LaggedProblem, request: Request) -> int:
    if request.rough:
        return ROUGH_SWEEPS
    # A sweep costs N^3, so a small problem can afford many.
    return request.options.max_iter or int(np.clip(24_000 / problem.nodes, 24, 1000))


def _as_graph_process(problem: LaggedProblem, adjacency: csr_array, setting: Setting) -> float:
    """Return eq. 7 at this A and the best c, with no penalty on c."""
    filters = CoefficientProblem.from_data(problem.term_products(adjacency), np.ones(problem.nodes))
    return filters.loss(filters.solve(0.0)[0]) + setting.penalty.value(adjacency)


def _recover_graph(_: Covariances, *given: Any) -> tuple[RowFit, bool]:
    """Run where the covariances are, since that worker has the room for dense matrices."""
    return nearest_commuting(*given)


def _progress(state: Iterate) -> tuple[float, csr_array]:
    return state.value, state.filters[0]


def _as_estimate(state: Iterate) -> Estimate:
    first, *later = map(csr_array, state.filters)
    estimate = Estimate(first, state.mean_squares, np.empty(0), state.violation, None, tuple(later))
    return estimate.noting({"commutator_norm": float(np.sqrt(state.commutators))})
