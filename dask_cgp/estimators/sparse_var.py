"""Sparse vector autoregressions, with one free matrix R_i per lag. Both are convex.

    loss(R) = 1/(2T) sum_k |x[k] - sum_i R_i x[k - i]|^2

`lasso_var` adds `lambda1 sum_i |vec R_i|_1` (the paper's eq. 15). `svar` adds a group lasso that
keeps or drops all lags of an edge, `lambda1 sum_(m, n) |(R_1[m, n], ..., R_M[m, n])|_2` (eq. 3).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem, columns_of
from dask_cgp.estimators.huber import any_loss
from dask_cgp.estimators.interface import Estimate, Request, with_inputs
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.graph_filters import FreeTerms
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.solvers.penalties import Mask, Penalty
from dask_cgp.numerics.term_columns import Columns


@any_loss
def lasso_var(problem: LaggedProblem, request: Request) -> Estimate:
    return var_path(problem, request, [request.lambda1])[0]


@any_loss
def svar(problem: LaggedProblem, request: Request) -> Estimate:
    return var_path(problem, request, [request.lambda1], grouped=True)[0]


def var_path(
    problem: LaggedProblem, request: Request, lambdas: Sequence[float], grouped: bool = False
) -> list[Estimate]:
    """Fit by squares at each of the falling `lambdas`. Working sets carry from one to the next."""
    nodes, lags = problem.nodes, problem.lags
    row_lambdas = np.outer(lambdas, request.row_weights(problem))
    penalty = replace(request.penalty(row_lambdas, lags), group=lags if grouped else 1)
    if problem.inputs:
        return _with_outside_drivers(with_inputs(problem), request, penalty, row_lambdas)
    start = request.start and request.start.side_by_side(lags)
    fits, path = problem.regression().solve(penalty, request.tol, start), []
    for fit, own in zip(fits, row_lambdas, strict=True):
        first, *later = (fit.coefs[:, lag * nodes : (lag + 1) * nodes] for lag in range(lags))
        path.append(Estimate(first, fit.mean_square, own, fit.violation, None, tuple(later)))
    return path


def _with_outside_drivers(
    problem: LaggedProblem, request: Request, penalty: Penalty, row_lambdas: Floats
) -> list[Estimate]:
    """Solve on `free_rows`, where each lag's nodes are followed by the unpenalised inputs."""
    assert problem.factors is not None
    assert penalty.reductions is not None
    columns, nodes, lags = columns_of(problem), problem.nodes, problem.lags
    inputs, path = request.constraints.input_terms(columns, lags), []
    widened = partial(columns.moved_from, Columns(lags, nodes))
    mask, weights = penalty.mask, np.full((lags, columns.sources), np.inf)
    weights[:, :nodes] = request.constraints.source_weights
    mask = mask and Mask(widened(mask.entries) + inputs * mask.allows, mask.allows)
    penalty = replace(
        penalty, weights=weights.ravel(), reductions=widened(penalty.reductions) + inputs, mask=mask
    )
    rows = problem.free_rows()
    for fit, own in zip(rows.solve(penalty, request.tol), row_lambdas, strict=True):
        first, *later = (columns.among_nodes(fit.coefs, lag) for lag in range(1, lags + 1))
        free = FreeTerms(csr_array(fit.coefs.multiply(inputs)), problem.factors)
        estimate = Estimate(
            first, fit.mean_square, own, fit.violation, None, tuple(later), free=free
        )
        if not request.rough:
            errors = rows.map("Scoring the drivers", _standard_errors, fit.coefs, problem.row_steps)
            table = csr_array(
                (np.concatenate(errors), fit.coefs.indices, fit.coefs.indptr), fit.coefs.shape
            )
            estimate = estimate.noting(
                {}, direct_std_error=("direct", table[free.coefs.tocoo().coords])
            )
        path.append(estimate)
    return path


def _standard_errors(design: Design, targets: Ints, coefs: csr_array, steps: Ints) -> Floats:
    """Return those of least squares on each row's own terms."""
    errors = []
    for row, (target, error) in enumerate(
        zip(targets, design.mean_squares(targets, coefs), strict=True)
    ):
        gram = design.moments(target, coefs.indices[slice(*coefs.indptr[row : row + 2])])[:-1, :-1]
        variances = np.linalg.pinv(gram, hermitian=True).diagonal()
        errors.append(np.sqrt(variances * error / max(steps[target] - len(gram), 1)))
    return np.concatenate(errors)
