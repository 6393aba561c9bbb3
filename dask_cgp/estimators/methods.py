"""The estimators by name."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from dask_cgp.domains import is_auto
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.filter_coefficients import known_graph
from dask_cgp.estimators.interface import Estimate, Estimator, Request
from dask_cgp.estimators.paper import base, extended, simplified, simplified_path
from dask_cgp.estimators.refined import refined
from dask_cgp.estimators.sparse_var import lasso_var, svar, var_path
from dask_cgp.options import EstimatorOptions

PathEstimator: TypeAlias = Callable[[LaggedProblem, Request, Sequence[float]], list[Estimate]]


@dataclass(frozen=True)
class Method:
    fit: Estimator
    path: PathEstimator | None = None  # solves many penalties at once, under the squared loss
    concavities: tuple[float, ...] = (0.0,)  # to choose among; the first serves a given lambda1

    def shapes(self, options: EstimatorOptions) -> tuple[float, ...]:
        """Return the concavities that the options leave to choose from."""
        if options.l1_ratio < 1:
            return (0.0,)
        return self.concavities if is_auto(options.concavity) else (float(options.concavity),)


METHODS = {
    "refined": Method(refined, concavities=(0.5, 0.0)),
    "simplified": Method(simplified, simplified_path),
    "base": Method(base),
    "extended": Method(extended),
    "lasso_var": Method(lasso_var, var_path),
    "svar": Method(svar, partial(var_path, grouped=True)),
    "distance": Method(known_graph),
}


def method_of(request: Request) -> Method:
    return METHODS[request.options.method if request.constraints.graph is None else "distance"]


def concavities(request: Request) -> tuple[float, ...]:
    return method_of(request).shapes(request.options)


def estimate(problem: LaggedProblem, request: Request) -> Estimate:
    """Run the estimator that the request names."""
    found = method_of(request).fit(problem, request).noting({"lambda1": float(request.lambda1)})
    if found.thresholds is None:
        return found
    # So far the noise was that of the clipped residuals, which is what penalties follow.
    return replace(found, noise_variance=found.mean_squares(problem))


def estimate_path(
    problem: LaggedProblem, request: Request, lambdas: Sequence[float]
) -> Iterator[Estimate]:
    """Yield the estimate at each of the falling `lambdas`, each started from the one before."""
    if (path := method_of(request).path) and request.options.loss == "squared":
        for lambda1, found in zip(lambdas, path(problem, request, lambdas), strict=True):
            yield found.noting({"lambda1": float(lambda1)})
        return
    for lambda1 in lambdas:
        found = estimate(problem, replace(request, lambda1=lambda1))
        request = replace(request, start=found)
        yield found
