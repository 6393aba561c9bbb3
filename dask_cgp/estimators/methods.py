"""The estimators by name, with what is known of where their best penalties lie."""

from dataclasses import dataclass

from dask_cgp.estimators.base import base
from dask_cgp.estimators.extended import extended
from dask_cgp.estimators.known import known
from dask_cgp.estimators.lasso_var import lasso_var
from dask_cgp.estimators.refined import refined
from dask_cgp.estimators.request import Estimator
from dask_cgp.estimators.simplified import simplified
from dask_cgp.estimators.svar import svar
from dask_cgp.options import FitOptions, is_auto


@dataclass(frozen=True)
class Method:
    fit: Estimator
    concavities: tuple[float, ...] = (0.0,)  # to choose among; the first serves a given lambda1
    orders_by: str = "refined"  # the method whose errors choose the number of lags


METHODS = {
    "refined": Method(refined, concavities=(0.5, 0.0)),
    "simplified": Method(simplified),
    "base": Method(base),
    "extended": Method(extended),
    "lasso_var": Method(lasso_var, orders_by="lasso_var"),
    "svar": Method(svar, orders_by="svar"),
    "distance": Method(known, orders_by="distance"),
    "known": Method(known, orders_by="known"),
}


def concavities(method: Method, options: FitOptions) -> tuple[float, ...]:
    """Return the shapes of penalty that the options leave to choose from."""
    if options.l1_ratio < 1:
        return (0.0,)
    return method.concavities if is_auto(options.concavity) else (float(options.concavity),)
