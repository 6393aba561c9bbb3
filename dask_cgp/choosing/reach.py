"""How far back a fit may look, given the steps, the options and the workers' memory."""

from typing import Any

import numpy as np

from dask_cgp.choosing.choices import Choices
from dask_cgp.choosing.cross_validation import blocked_folds, splitter_for, structure_folds
from dask_cgp.domains import is_auto
from dask_cgp.engine.routes import Shape, fitting_route
from dask_cgp.engine.series import Series
from dask_cgp.engine.workers import Workers
from dask_cgp.numerics.significance import STEPS_PER_SEARCH
from dask_cgp.options import LONGEST_DELAY, LONGEST_OWN_LAG, MOST_LAGS, FitOptions
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.passes import USUAL_LAGS
from dask_cgp.treatments.treatment import Decision

# Each run loses its first lags, so none may exceed one part in so many of the longest run. An order
# and an own lag each need so many steps in all. Ablation: "reach of own lags".
RUN_PER_LAG, STEPS_PER_ORDER, STEPS_PER_OWN_LAG = 5, 12, 7


def longest_own_lag(series: Series) -> int:
    return _within(series, STEPS_PER_OWN_LAG, LONGEST_OWN_LAG)


def choose_longest_delay(series: Series) -> Decision[int]:
    evidence = (
        f"as far as {series.steps:,} steps allow, and at most {LONGEST_DELAY}; the penalty and the "
        "tests then pick each edge's delay"
    )
    # All sources at each delay are far more to search than own lags, so they go half as far.
    longest = _within(
        series, STEPS_PER_SEARCH, min(LONGEST_DELAY, series.longest_run // (2 * RUN_PER_LAG))
    )
    return Decision("delays", longest, evidence)


def _within(series: Series, steps_per_lag: int, most: int) -> int:
    return max(min(series.longest_run // RUN_PER_LAG, series.steps // steps_per_lag, most), 1)


def given_order(options: FitOptions, choices: Choices) -> int | None:
    """Return the lags that were given, less the one that an automatic difference takes."""
    if is_auto(options.lags):
        return None
    return int(options.lags) - bool(choices.differenced_count)


def longest_named(options: FitOptions) -> int:
    """Return the longest lag that `own_lags` or `max_delay` asks for."""
    named: tuple[Any, Any] = options.own_lags, options.max_delay
    return max((int(np.max(lags, initial=1)) for lags in named if not is_auto(lags)), default=1)


def largest_shape(
    panel: Panel, options: FitOptions, workers: Workers, candidates: float | None
) -> Shape:
    """Return the shape of the largest problem that a fit may make, without reading a value."""
    lags = options.lags
    order = _highest_order(panel, options, workers, candidates) if is_auto(lags) else int(lags)
    if options.algorithm != "refined":
        return panel.shape(order, splitter_for(options), candidates)
    own, delay = longest_own_lag(panel.series), choose_longest_delay(panel.series).value

    def deepest(order: int) -> Shape:
        """The search goes only as far back as there is room for, on the route of the usual one."""
        fewest = max(order, longest_named(options))
        depths = range(max(fewest, own, delay), fewest - 1, -1)
        shapes = {lags: panel.shape(lags, structure_folds, candidates, order) for lags in depths}
        return shapes[_most_on_usual_route(shapes, max(fewest, delay), options, workers)]

    # An order that was left open gives way to the search, and is not worth going to files for.
    usual = fitting_route(deepest(min(order, USUAL_LAGS)), options, workers)
    for highest in range(order, 1, -1) if is_auto(lags) else ():
        cost = fitting_route(shape := deepest(highest), options, workers)
        if cost and (not usual or cost.scratch_bytes == 0 or usual.scratch_bytes):
            return shape
    return deepest(1 if is_auto(lags) else order)


def _highest_order(
    panel: Panel, options: FitOptions, workers: Workers, candidates: float | None
) -> int:
    most = _within(panel.series, STEPS_PER_ORDER, MOST_LAGS)
    if options.algorithm == "refined":  # If it takes the wide route, a Gram matrix is no limit.
        cost = fitting_route(panel.shape(most, structure_folds, candidates, 1), options, workers)
        if cost and cost.route == "wide":
            return most
    shapes = {lags: panel.shape(lags, blocked_folds, candidates) for lags in range(1, most + 1)}
    return _most_on_usual_route(shapes, min(most, USUAL_LAGS), options, workers)


def _most_on_usual_route(
    shapes: dict[int, Shape], usual: int, options: FitOptions, workers: Workers
) -> int:
    """Return the most lags that fit on the route which `usual` lags take; or else the fewest."""
    costs = {lags: fitting_route(shape, options, workers) for lags, shape in shapes.items()}
    routes = {lags: cost.route for lags, cost in costs.items() if cost}
    return max(
        (n for n in routes if routes[n] == routes.get(usual, routes[n])), default=min(shapes)
    )
