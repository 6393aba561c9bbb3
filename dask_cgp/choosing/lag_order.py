"""Choose the lag order: the lowest whose held-out error the next two do not improve on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_cgp.choosing.choices import GraphForm
from dask_cgp.choosing.contest import Contest, at_usual_penalty
from dask_cgp.choosing.cross_validation import (
    ERROR_RATIOS,
    PATIENCE,
    CrossValidation,
    Margin,
    fold_count,
)
from dask_cgp.estimators.refined import order_errors
from dask_cgp.options import PAPER_METHODS
from dask_cgp.prepare.passes import USUAL_LAGS
from dask_cgp.treatments.treatment import Decision

# The paper's methods, whose results are kept as released, choose their order by this.
FURTHER_LAG = Margin(nats=4.0, share=2e-4)


def choose_graph_order(contest: Contest, highest: int) -> Decision[GraphForm]:
    """Cross-validate c at each order, on a pilot's A.

    That A suits the order at which it was fitted, so the winner gets a pilot of its own and the
    choice is made once more. Among many rows that is not worth a sweep.
    """
    problem, in_sweeps = contest.before_last_fold, contest.request.in_sweeps
    needed = FURTHER_LAG.needed(problem.nodes * problem.steps)
    best = first = min(USUAL_LAGS, highest)
    for _ in range(2):
        order, pilot = best, contest.pilot(GraphForm(best, first))
        errors = order_errors(
            problem.up_to(min(order + PATIENCE, highest)), pilot, in_sweeps
        ).tolist()
        if _best_order(errors, needed) > order and len(errors) < highest:
            errors = order_errors(problem.up_to(highest), pilot, in_sweeps).tolist()
        if (best := _best_order(errors, needed)) == order or in_sweeps:
            break
    return _decision(GraphForm(best, first), errors[: best + PATIENCE])


def choose_order(contest: Contest) -> Decision[GraphForm]:
    """Cross-validate whole fits at each order, for the methods other than the refined one."""
    problem, request = contest.problem, contest.request
    if request.options.method in PAPER_METHODS:  # The refined method fits their model, and sooner.
        request = replace(request, options=replace(request.options, method="refined"))
    folds, errors = min(fold_count(problem.nodes * problem.steps), problem.timeline.folds), []
    for lags in range(1, problem.lags + 1):
        validation = CrossValidation(lower := problem.up_to(lags), folds=folds)
        errors.append(validation.score(at_usual_penalty(lower, request)).error)
        best = _best_order(errors, FURTHER_LAG.needed(validation.held_out_values))
        if lags - best >= PATIENCE:
            break
    return _decision(GraphForm(best), errors)


def _best_order(errors: Sequence[float], needed: float) -> int:
    best = 1
    for lags, error in enumerate(errors, 1):
        if lags - best > PATIENCE:
            break
        best = lags if np.log(errors[best - 1] / error) > needed else best
    return best


def _decision(form: GraphForm, errors: Sequence[float]) -> Decision[GraphForm]:
    return Decision(
        "lags",
        form,
        f"the lowest order that the next {PATIENCE} do not clearly improve on; {ERROR_RATIOS}",
        {str(lags): error / errors[form.order - 1] for lags, error in enumerate(errors, 1)},
        {"order": ("order", np.arange(1, len(errors) + 1)), "order_error": ("order", errors)},
    )
