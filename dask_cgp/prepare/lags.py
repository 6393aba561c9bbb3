"""`lags="auto"`."""

import numpy as np

from dask_cgp.engine.routes import fitting_route
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import warn
from dask_cgp.estimators.orders import compare_orders
from dask_cgp.estimators.request import Request
from dask_cgp.options import FitOptions
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.prior import Knowledge
from dask_cgp.prepare.problem import prepare

MOST_LAGS, USUAL_LAGS = 8, 3


def highest_order(
    panel: Panel, options: FitOptions, workers: Workers, candidates: float | None
) -> int:
    """Return the most lags to try: as many as leave enough steps, and fit on a quick route."""
    most = int(np.clip(min(panel.series.longest_run / 5, panel.series.steps / 12), 1, MOST_LAGS))
    costs = {
        lags: cost
        for lags in range(1, most + 1)
        if (cost := fitting_route(panel.shape(lags, candidates), options, workers))
    }
    usual = costs.get(min(most, USUAL_LAGS))
    return max((lags for lags in costs if not usual or costs[lags].route == usual.route), default=1)


def choose_lags(panel: Panel, options: FitOptions, knowledge: Knowledge) -> tuple[int, list[float]]:
    """Return the order to fit, and the held-out error of each order from 1 that was tried."""
    highest = highest_order(panel, options, Workers.at_hand(), knowledge.candidates)
    prepared = prepare(panel, options, highest, knowledge.candidates)
    first_order = prepared.up_to(1)
    request = Request(options, knowledge.prior(first_order, quiet=True))
    lags, errors = compare_orders(prepared.problem, request)
    limit = ", the most that were tried" if lags == highest else f" of the 1 to {len(errors)} tried"
    warn(f"Chose lags={lags}{limit}, by the error on held-out steps. Pass lags to set it yourself.")
    return lags, errors
