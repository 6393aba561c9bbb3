"""The default estimator: a sparse graph under the minimax concave penalty, in one of two forms.

The graph process fits A and c together by alternating descent, from each node's autoregression.
The free form fits A beside each node's own lags, edges with a delay and common factors. It is a
sparse plus low-rank VAR, whose rows are separate problems.

Both depart from the paper's eq. 7. Each node's loss is weighted by the inverse of its noise
variance. The penalty on c is a ridge. That on an edge is the MCP (Zhang 2010, Ann. Statist. 38(2)),

    p(a) = lambda |a| - a^2 / (2 gamma)   up to |a| = gamma lambda, and constant beyond,

where lambda follows the target's noise and the source's root mean square s, and `1 / gamma` is
`concavity s^2`. A row is solved by replacing p by its tangent, a weighted lasso, until that no
longer moves: the local linear approximation (LLA; Zou and Li 2008, Ann. Statist. 36(4)).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.domains import is_auto
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.engine.routes import MANY_ROWS
from dask_cgp.estimators.alternating_descent import Objective, Point, descend
from dask_cgp.estimators.filter_coefficients import CoefficientProblem
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.interface import (
    LEAST_FREE_NOISE,
    LEAST_NOISE,
    Estimate,
    Estimator,
    Filters,
    HeldSignal,
    Request,
    Terms,
    expected_noise,
    gcv_errors,
    geometric_mean,
    node_variances,
    out_of_sample_errors,
    sample_of_rows,
    scant_rows,
    step_shares,
    sweep_screening,
)
from dask_cgp.numerics.arrays import TINY_ROOT, Floats, Ints
from dask_cgp.numerics.graph_filters import all_terms, coefficient_table, free_terms
from dask_cgp.numerics.moments.covariances import TermProducts, own_past_weights
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.solvers.penalties import Penalty, Screening
from dask_cgp.numerics.solvers.working_set import RowFit, least_squares, solve_rows
from dask_cgp.numerics.sparse_rows import among_empty_rows, places_of

# Left alone, c undoes the shrinkage of weak edges and magnifies their noise. So a unit of an entry
# of c, squared and halved, costs this many nats for each. Ablation: "ridge on c".
RIDGE_PER_WEAK_EDGE = 6.0


def refined(problem: LaggedProblem, request: Request) -> Estimate:
    request = _with_free_diagonal(request)
    fit: Estimator
    match request.fits:
        case Filters():
            fit = _graph_process
        case Terms() as terms:
            fit = partial(_free_form, terms=terms)
        case HeldSignal(pilot):
            fit = partial(_rows_on_held_signal, pilot=pilot)
    return (any_loss(fit) if request.options.loss == "huber" else fit)(problem, request)


def _graph_process(problem: LaggedProblem, request: Request) -> Estimate:
    point = _starting_point(problem, request)
    # The scales come from the start, and once more when a sweep has taken it near the answer. Among
    # many rows that sweep is spared, if the start is a fit or the answer is only a rough one.
    is_spared = request.in_sweeps and (request.rough or request.start is not None)
    for sweeps in (0,) if is_spared else (1, 0):
        objective = McpObjective.scaled_at(point, problem, request)
        point = objective.best_at(point.adjacency, point.terms, problem.lags)
        descent = descend(problem, request, objective, point, sweeps)
        point = descent.point
    estimate = descent.as_estimate(objective.penalty.lambdas[0] / request.options.l1_ratio)
    return estimate.noting({"lambda2": objective.lambda2, "concavity": request.concavity})


def with_filters_refitted(problem: LaggedProblem, request: Request) -> Estimate:
    """Return the request's start with its A as it is, and c of the problem's order."""
    assert request.start is not None
    point = _starting_point(problem, _with_free_diagonal(request))
    return replace(request.start, c=point.c, noise_variance=point.terms.mean_squares(point.c))


def _with_free_diagonal(request: Request) -> Request:
    return replace(request, constraints=request.constraints.with_free_diagonal, by_noise=True)


def _starting_point(problem: LaggedProblem, request: Request) -> Point:
    if request.start:
        terms = problem.term_products(adjacency := request.start.adjacency)
    else:
        adjacency = _self_loops(problem, request)
        terms = TermProducts.of_self_loops(problem.own_products(), adjacency.diagonal())
    point = Point(adjacency, coefficient_table(problem.lags, 0.0), terms)
    if request.start and request.start.c is not None and len(request.start.c) == problem.lags:
        return replace(point, c=request.start.c)
    return McpObjective.scaled_at(point, problem, request).best_at(adjacency, terms, problem.lags)


def _self_loops(problem: LaggedProblem, request: Request) -> csr_array:
    """Start from the first weight of each node's own autoregression."""
    allowed = request.constraints.unpenalized.diagonal() > 0
    loops = csr_array(sparse.diags_array(own_past_weights(problem.own_products())[:, 0] * allowed))
    loops.eliminate_zeros()
    return loops


def order_errors(problem: LaggedProblem, estimate: Estimate, in_sweeps: bool) -> Floats:
    """Return the error of each order up to the problem's: A is held, and c is cross-validated."""
    noises = expected_noise(problem.up_to(1), estimate)  # which spares the moments of all lags
    noise, errors = geometric_mean(noises), []
    roots = np.sqrt(noise / noises)
    if in_sweeps:  # The powers of A take all nodes, so a long stretch of a few costs least.
        roots *= np.isin(np.arange(problem.nodes), sample_of_rows(problem, MANY_ROWS))
        roots *= np.sqrt(problem.nodes / np.count_nonzero(roots))
    pieces = problem.pooled_terms(estimate.adjacency, roots)
    for lags in range(1, problem.lags + 1):
        count = len(all_terms(lags)[0])
        own = pieces[:, :count, :count]
        ridge = _ridge(lags, noise / problem.steps, estimate.facts["lambda2"])
        fits = (_loss_in_c(own.sum(axis=0) - piece, in_sweeps) for piece in own)
        tests = (_loss_in_c(piece, in_sweeps) for piece in own)
        errors.append(sum(t.loss(f.solve_ridge(ridge)) for f, t in zip(fits, tests, strict=True)))
    return np.maximum(2 * np.array(errors) / problem.nodes, LEAST_NOISE * noise)


def _rows_on_held_signal(problem: LaggedProblem, request: Request, pilot: Estimate) -> Estimate:
    """Refit some rows of A from nothing, with U and H as a pilot has them."""
    point, noises = pilot.linearisation, expected_noise(problem, pilot)
    rows = np.arange(problem.nodes) if request.rows is None else request.rows
    variances = noises / geometric_mean(noises) / step_shares(problem)
    penalty = request.penalty(request.lambda1 * np.sqrt(variances))
    shape = len(rows), problem.nodes
    start = request.start.adjacency[rows] if request.start else csr_array(shape)
    given = _screened(penalty, problem, request)[rows], start, request.concavity, request.tol
    blocks = problem.held_at(point).only(request.rows).map("Solving rows", _solve_held_rows, *given)
    fit, nothing = RowFit.stack(blocks), np.zeros(problem.nodes)
    estimate = Estimate(among_empty_rows(fit.coefs, rows, problem.nodes), noises, nothing, nothing)
    return replace(estimate, penalty=penalty.lambdas[0], held=point, candidates=fit.candidates)


def _screened(penalty: Penalty, problem: LaggedProblem, request: Request) -> Penalty:
    """Add to the penalty where the rows are to look."""
    usual = sweep_screening(problem.steps) if request.in_sweeps else Screening()
    screening = request.screening or usual
    return replace(penalty, screening=screening, candidates=request.candidates)


def _solve_held_rows(
    design: Design, targets: Ints, penalty: Penalty, start: csr_array, concavity: float, tol: float
) -> RowFit:
    penalty = _by_source(
        penalty, design.rms().clip(np.sqrt(LEAST_NOISE) * design.rms().max() + TINY_ROOT), concavity
    )
    return solve_rows(design, targets, penalty, tol, start)[0]


def _by_source(penalty: Penalty, rms: Floats, concavity: float) -> Penalty:
    """Return the MCP that treats sources of these root mean squares alike."""
    gammas = concavity * rms**2 if concavity else None
    return replace(
        penalty, weights=penalty.weights * rms / geometric_mean(rms), inverse_gammas=gammas
    )


def _ridge(lags: int, nat: float, lambda2: float) -> Floats:
    # One nat on every entry of c settles those that the data leave open.
    return nat + lambda2 * (free_terms(lags)[1] > 0)


@dataclass(frozen=True)
class McpObjective(Objective):
    inverse_gammas: Floats  # by source
    nat: float  # the change in the objective that is one unit of log-likelihood
    in_sweeps: bool  # as the request is
    # Otherwise a hub's row would fit the shocks that its followers share, and predict worse.
    whole: ClassVar[bool] = False

    @classmethod
    def scaled_at(cls, point: Point, problem: LaggedProblem, request: Request) -> Self:
        sizes = np.diff(point.adjacency.indptr)
        noises = out_of_sample_errors(problem, point.terms.mean_squares(point.c), sizes)
        rms = point.terms.signal_rms(point.c).clip(np.sqrt(LEAST_NOISE * node_variances(problem)))
        rms = np.where(scant_rows(problem), np.sqrt(node_variances(problem)), rms)
        noise, inverse_gammas = geometric_mean(noises), request.concavity * rms**2
        noises = noises / step_shares(problem)
        penalty = request.penalty(request.lambda1 * np.sqrt(noises / noise))
        penalty = _by_source(penalty, rms, request.concavity)
        nat, in_sweeps = noise / problem.steps, request.in_sweeps
        objective = cls(noise / noises, penalty, 0.0, noise, inverse_gammas, nat, in_sweeps)
        if is_auto(lambda2 := request.options.lambda2):
            reductions = _lla_reductions(point.adjacency, penalty, inverse_gammas)
            weak = int(np.count_nonzero(reductions.data < 1))
            # With none at the start, c could still grow until tiny edges escaped their penalty.
            lambda2 = RIDGE_PER_WEAK_EDGE * max(weak, problem.nodes) * objective.nat
        return replace(objective, lambda2=float(lambda2))

    def _graph_cost(self, adjacency: csr_array) -> float:
        if not self.inverse_gammas.any():
            return super()._graph_cost(adjacency)
        target, source = places_of(adjacency)
        # With u = min(|a| / (gamma lambda), 1), p(a) is gamma lambda^2 u (1 - u / 2).
        u, lambdas = (
            _lla_reductions(adjacency, self.penalty, self.inverse_gammas).data,
            self.penalty.entry_weights(adjacency),
        )
        costs = lambdas**2 / self.inverse_gammas[source] * u * (1 - u / 2)
        return float(self.weights[target] @ costs)

    def _filter_cost(self, point: Point) -> float:
        return float(_ridge(len(point.c), self.nat, self.lambda2) @ point.free**2 / 2)

    def _best_free(self, pooled: Floats, lags: int) -> Floats:
        return _loss_in_c(pooled, self.in_sweeps).solve_ridge(_ridge(lags, self.nat, self.lambda2))


def _loss_in_c(pooled: Floats, in_sweeps: bool) -> CoefficientProblem:
    """Ablation: "size of A left free"."""
    loss = CoefficientProblem.beside_first_filter if in_sweeps else CoefficientProblem.from_pooled
    return loss(pooled)


def _lla_reductions(coefs: csr_array, penalty: Penalty, inverse_gammas: Floats) -> csr_array:
    """Return one less each entry's LLA weight, `p'(|a|) / lambda`."""
    lost, lambdas = inverse_gammas[coefs.indices] * np.abs(coefs.data), penalty.entry_weights(coefs)
    shares = np.divide(lost, lambdas, out=np.ones_like(lost), where=lost < lambdas)
    return csr_array((shares, coefs.indices.copy(), coefs.indptr.copy()), shape=coefs.shape)


def _free_form(problem: LaggedProblem, request: Request, terms: Terms) -> Estimate:
    assert problem.factors is not None
    nodes, options, variances = problem.nodes, request.options, node_variances(problem)
    rows = np.arange(nodes) if request.rows is None else request.rows
    penalty = terms.penalty(problem, request.constraints)
    # As in the graph process, lambda1 is that of a pair of average noise and average size.
    unit = np.sqrt(geometric_mean(expected_noise(problem, None)) * step_shares(problem))
    penalty = replace(
        penalty,
        lambdas=penalty.lambdas * options.l1_ratio * request.lambda1 / unit,
        weights=penalty.weights / np.sqrt(geometric_mean(variances)),
        ridge=(1 - options.l1_ratio) / options.l1_ratio,
    )
    shape = len(rows), len(penalty.weights)
    start = request.start.free_coefs(problem)[rows] if request.start else csr_array(shape)
    assert penalty.reductions is not None
    steps = problem.row_steps * ~scant_rows(problem, np.diff(penalty.reductions.indptr))
    given = _screened(penalty, problem, request)[rows], start, request.concavity, steps, request.tol
    blocks = problem.free_rows().only(request.rows).map("Solving rows", _solve_free_rows, *given)
    fits, lambdas = zip(*blocks, strict=True)
    fit, by_node = RowFit.stack(fits), np.array([variances, np.zeros(nodes), np.zeros(nodes)])
    by_node[:, rows] = fit.mean_square, np.concatenate(lambdas) / options.l1_ratio, fit.violation
    coefs = among_empty_rows(fit.coefs, rows, nodes)
    estimate = Estimate(coefs, by_node[0], by_node[1], by_node[2], coefficient_table(1, 0.0))
    estimate = replace(estimate, candidates=fit.candidates)
    facts = {"lambda2": 0.0, "concavity": request.concavity}
    return estimate.with_free_coefs(coefs, problem.factors).noting(facts)


def _solve_free_rows(
    design: Design,
    targets: Ints,
    penalty: Penalty,
    start: csr_array,
    concavity: float,
    steps: Ints,
    tol: float,
) -> tuple[RowFit, Floats]:
    """Return the fit, and each row's lambda1. That follows what the unpenalised terms leave.

    `steps` has each node's, or 0 if they are too few to tell that.
    """
    assert penalty.reductions is not None
    rms, free = design.rms(), penalty.reductions
    errors = least_squares(design, targets, csr_array(start.shape), free)[1]
    noise = gcv_errors(errors, np.diff(free.indptr), steps[targets])
    noise = noise.clip(np.where(steps[targets] > 0, LEAST_FREE_NOISE, 1.0) * rms[targets] ** 2)
    penalty = replace(
        penalty,
        lambdas=penalty.lambdas * np.sqrt(noise),
        weights=penalty.weights * rms.clip(TINY_ROOT),
        inverse_gammas=concavity * rms**2,
    )
    return solve_rows(design, targets, penalty, tol, start)[0], penalty.lambdas[0]
