"""The paper's base algorithm: filters that nearly commute, by block descent; then A, then c."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.execution import Handle, gather, run, share, task
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.coefficient_problem import CoefficientProblem
from dask_cgp.estimators.coefficients import with_coefficients
from dask_cgp.estimators.estimate import Estimate
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.noise import power, typical
from dask_cgp.estimators.recovery import commutator_penalty, recover_graph
from dask_cgp.estimators.request import Request
from dask_cgp.numerics.block_descent import Iterate, Setting, first_iterate, sweep
from dask_cgp.options import is_auto

ROUGH_SWEEPS, PATIENCE = 3, 3


def base(problem: LaggedProblem, request: Request) -> Estimate:
    # Stopping early protects only a descent that starts from zero.
    afresh = replace(request, start=None) if is_auto(request.options.lambda3) else request
    filters = commuting_var(problem, afresh.for_first_step())
    return with_coefficients(problem, request, recover_graph(problem, request, filters))


@any_loss
def commuting_var(problem: LaggedProblem, request: Request) -> Estimate:
    """Sweep until the objective settles.

    With few steps per node it never does: the dense filters go on fitting noise, and drag R_1 with
    them. So `lambda3="auto"` also stops at the sweep whose R_1 makes the best graph process.
    """
    levels, moments = request.levels(problem), problem.moments()
    setting = Setting(request.penalty(levels), commutator_penalty(problem, request), request.tol)
    shared, enough = share(setting, moments), request.enough_gain(problem, typical(power(problem)))
    state = task(first_iterate, moments, share(_start(problem, request), moments), shared)
    values: list[float] = []
    kept, kept_sweeps, best, settled = state, 0, np.inf, False
    while not settled and len(values) < _most_sweeps(problem, request):
        state = task(sweep, moments, state, shared)
        ((value, first),), (state,) = run("Sweeping", [task(_progress, state)], [state], alone=True)
        values.append(value)
        guarded = is_auto(request.options.lambda3)
        merit = _as_graph_process(problem, first, setting) if guarded else value
        if merit <= best:
            kept, kept_sweeps, best = state, len(values), merit
        stalled = len(values) > 1 and values[-2] - value < enough
        settled = stalled or len(values) - kept_sweeps >= (1 if request.rough else PATIENCE)
    facts = {"lambda3": setting.lambda3, "stopped_early": kept_sweeps < len(values)}
    estimate = replace(_fetch(kept), penalty=levels, settled=settled)
    return estimate.noting(facts, objective=("iteration", values[:kept_sweeps]))


def _start(problem: LaggedProblem, request: Request) -> list[csr_array]:
    if request.start is None:
        return [csr_array((problem.nodes, problem.nodes))] * problem.lags
    return list(request.start.dynamics.matrices)


def _most_sweeps(problem: LaggedProblem, request: Request) -> int:
    if request.rough:
        return ROUGH_SWEEPS
    # A sweep costs N^3, so a small problem can afford many.
    return request.options.max_iter or int(np.clip(24_000 / problem.nodes, 24, 1000))


def _as_graph_process(problem: LaggedProblem, adjacency: csr_array, setting: Setting) -> float:
    """Return the joint objective in (A, c), at the best c."""
    filters = CoefficientProblem.from_data(problem.term_products(adjacency), np.ones(problem.nodes))
    return filters.loss(filters.solve(0.0)[0]) + setting.penalty.value(adjacency)


def _progress(state: Iterate) -> tuple[float, csr_array]:
    return state.value, state.filters[0]


def _fetch(state: Handle) -> Estimate:
    return gather("Collecting the filters", [task(_as_estimate, state)])[0]


def _as_estimate(state: Iterate) -> Estimate:
    first, *later = map(csr_array, state.filters)
    estimate = Estimate(first, state.mean_squares, np.empty(0), state.violation, None, tuple(later))
    return estimate.noting({"commutator_norm": float(np.sqrt(state.commutators))})
