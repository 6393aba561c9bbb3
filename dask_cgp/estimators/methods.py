"""The estimators by name, with what is known of where their best penalties lie."""

from dataclasses import dataclass

from dask_cgp.estimators.lasso_var import lasso_var
from dask_cgp.estimators.refined import refined
from dask_cgp.estimators.request import Estimator
from dask_cgp.estimators.simplified import simplified


@dataclass(frozen=True)
class Method:
    fit: Estimator
    concavities: tuple[float, ...] = (0.0,)  # to choose among; the first serves a given lambda1
    orders_by: str = "refined"  # the method whose errors choose the number of lags


METHODS = {
    "refined": Method(refined, concavities=(0.5, 0.0)),
    "simplified": Method(simplified),
    "lasso_var": Method(lasso_var, orders_by="lasso_var"),
}
