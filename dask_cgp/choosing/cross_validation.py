"""Blocked cross-validation: score a request on blocks of time that its fits have not seen.

Steps are never shuffled, since neighbours would give each other away (Bergmeir and Benitez 2012).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.engine.execution import concurrently
from dask_cgp.engine.problem import LaggedProblem, Splitter, Timeline, columns_of
from dask_cgp.estimators.interface import (
    LEAST_FREE_NOISE,
    LEAST_NOISE,
    Estimate,
    Request,
    Terms,
    geometric_mean,
    node_variances,
    scant_rows,
)
from dask_cgp.estimators.methods import method_of
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.moments.covariances import own_past_weights
from dask_cgp.numerics.solvers.working_set import least_squares
from dask_cgp.options import FitOptions

# Five folds trade bias against variance well (Hastie et al. 2009, Elements, section 7.10).
BLOCKS = 5
# Time: a mean over so many held-out values is good to 0.3%, or to 0.5% for the refined method,
# which scores a sample of so many rows. Differences between like fits are known far better.
ENOUGH_VALUES, ENOUGH_SAMPLED_VALUES, ENOUGH_ROWS = 200_000, 80_000, 64
# The few steps that the lags take must not call for a further fold.
FOLD_SLACK = 0.01
# This share of a node's error is added in each fold, or its calmest fold would decide a ratio: a
# river that stands still for a fold is then judged on the scale of its floods.
CALMEST_FOLD = 0.02
# A search ends after this many rivals in a row bring nothing. The paper's methods, whose
# results are kept as released, choose their order so.
PATIENCE = 2
ERROR_RATIOS = "the scores are held-out errors over the winner's"


class Margin(NamedTuple):
    """What a rival must gain to count: both of these."""

    nats: float  # of log-likelihood, over all held-out values
    share: float  # of the error

    def needed(self, values: float) -> float:
        """Return the margin as a share of the error, where so many values are held out."""
        return max(2 * self.nats / values, self.share)


# What a richer model must gain: a factor, or the free form. Kass and
# Raftery (1995, JASA 90) call over five nats very strong evidence. The share keeps a long
# record from taking terms that move its standard errors by under 0.05%.
CLEAR_GAIN = Margin(nats=6.0, share=1e-3)


def splitter_for(options: FitOptions) -> Splitter:
    return blocked_folds if options.cross_validates else Timeline.whole


def fold_count(values: int, enough: int = ENOUGH_VALUES) -> int:
    return min(math.ceil(enough * BLOCKS / values - FOLD_SLACK) or 1, BLOCKS)


def blocked_folds(targets: Ints, nodes: int, enough: int = ENOUGH_VALUES) -> Timeline:
    """Cut the predicted steps into blocks. Those that are never held out stay one part."""
    steps = spans.total_length(targets)
    folds = fold_count(nodes * steps, enough)
    ranks = np.arange(max(BLOCKS - folds, 1), BLOCKS) * steps // BLOCKS
    bounds = [0, *spans.step_at(targets, ranks), targets[-1, 1]]
    return Timeline(tuple(spans.clip(targets, *pair) for pair in pairwise(bounds)), folds)


def structure_folds(targets: Ints, nodes: int) -> Timeline:
    """Hold out enough to compare structures by, on a sample of the rows."""
    return blocked_folds(targets, min(nodes, ENOUGH_ROWS), ENOUGH_SAMPLED_VALUES)


def train_test_parts(timeline: Timeline) -> list[tuple[list[int], list[int]]]:
    """Return, for each fold, the parts to train on and the parts to test on."""
    places = range(len(timeline.parts))
    held = places[len(places) - timeline.folds :]
    return [([other for other in places if other != place], [place]) for place in held]


@dataclass(frozen=True)
class Trial:
    request: Request  # with lambda1 as it would be on all the steps
    estimates: Sequence[Estimate]  # one per fold
    errors: Floats  # each node's held-out mean squared error
    by_fold: Floats  # the same, as (fold, node)

    @property
    def error(self) -> float:
        return geometric_mean(self.errors)

    def gains_over(self, other: Self) -> Floats:
        """Return the mean log of the ratio of the errors, in each fold."""
        floors = CALMEST_FOLD * np.minimum(other.errors, self.errors)
        return np.log((other.by_fold + floors) / (self.by_fold + floors)).mean(axis=1)

    def error_over(self, other: Self) -> float:
        return float(np.exp(-self.gains_over(other).mean()))

    def in_units(self, variances: Floats) -> Self:
        return replace(self, errors=self.errors * variances, by_fold=self.by_fold * variances)

    def sure_gain_over(self, other: Self) -> float:
        """Return the mean of `gains_over`, less its standard error."""
        gains = self.gains_over(other)
        return float(gains.mean() - gains.std() / np.sqrt(max(len(gains) - 1, 1)))

    def lasting_gain_over(self, other: Self) -> float:
        """Return the mean of `gains_over`, less the standard deviation of a new stretch's gain.

        Real series change. What helps in some stretches and not in others may well harm next.
        """
        gains = self.gains_over(other)
        folds = len(gains)
        return float(gains.mean() - gains.std() * np.sqrt((folds + 1) / max(folds - 1, 1)))


class CrossValidation:
    def __init__(
        self, problem: LaggedProblem, rows: Ints | None = None, folds: int = BLOCKS
    ) -> None:
        """Use up to the last `folds`. Only `rows` are judged and, if rows are separate, fitted."""
        self.problem = problem
        self._folds = [
            (problem.of_parts(train), problem.of_parts(test))
            for train, test in train_test_parts(problem.timeline)[-folds:]
        ]
        self._rows, own = rows, slice(None) if rows is None else rows
        # A fold says nothing of a node whose steps are nearly all in it, or all outside it.
        self._steps = np.array(
            [
                test.row_steps * (~scant_rows(test) & (train.row_steps >= test.row_steps))
                for train, test in self._folds
            ]
        )[:, own]
        self.held_out_values = max(self._steps.sum(), 1)

    def score(self, request: Request, start: Trial | None = None) -> Trial:
        def fit(fold: int) -> tuple[Estimate, Floats]:
            train, test = self._folds[fold]
            # Penalties that stand equally far above the noise fall with the root of the steps.
            lambda1 = request.lambda1 * np.sqrt(self.problem.steps / train.steps)
            begin = start.estimates[fold] if start else None
            own = replace(request, lambda1=lambda1, start=begin, rough=True, rows=self._rows)
            estimate = method_of(own).fit(train, own)
            return estimate, estimate.mean_squares(test, self._rows)

        # Fits of all rows keep the workers busy by themselves, and together would not fit them.
        folds = range(len(self._folds))
        if self._rows is not None and request.options.loss == "squared":
            estimates, errors = zip(*concurrently(fit, len(folds)), strict=True)
        else:
            estimates, errors = zip(*map(fit, folds), strict=True)
        floors = self._floors(request)
        by_fold = np.where(self._steps > 0, errors, self._variances)  # So no rival gains there.
        pooled = np.average(by_fold, axis=0, weights=self._steps + ~self._steps.any(axis=0))
        return Trial(request, estimates, np.maximum(pooled, floors), np.maximum(by_fold, floors))

    def against_own_past(self, trial: Trial) -> Floats:
        """Return each node's error on the last fold over its own autoregression's, or NaN.

        No other fold is both unseen by a pilot and later than all that was trained on.
        """
        (train, test), ratios = self._folds[-1], np.full(self.problem.nodes, np.nan)
        rows = np.arange(len(ratios)) if self._rows is None else self._rows
        if isinstance(trial.request.fits, Terms):
            alone = _free_autoregression_errors(train, test, trial.request.fits, rows)
        else:
            weights = own_past_weights(train.own_products()[rows])
            filters = np.column_stack([np.ones(len(rows)), -weights])
            alone = np.einsum("na,nab,nb->n", filters, test.own_products()[rows], filters)
        floors = self._floors(trial.request)
        ratios[rows] = np.where(self._steps[-1], trial.by_fold[-1] / alone.clip(floors), np.nan)
        return ratios

    def _floors(self, request: Request) -> Floats:
        least = LEAST_FREE_NOISE if isinstance(request.fits, Terms) else LEAST_NOISE
        return least * self._variances

    @property
    def _variances(self) -> Floats:
        return node_variances(self._folds[0][0])[slice(None) if self._rows is None else self._rows]


def _free_autoregression_errors(
    train: LaggedProblem, test: LaggedProblem, terms: Terms, rows: Ints
) -> Floats:
    """Fit some nodes on the own lags that the terms give them, and return their errors on test."""
    columns, lags = columns_of(train), np.arange(1, train.lags + 1)[:, None]
    lag, node = np.nonzero((lags <= terms.own_orders) | np.isin(lags, (1, *terms.own_lags)))
    own = columns.ones(node, lag + 1, node)[rows]
    given = csr_array(own.shape), own
    fits = train.free_rows().only(rows).map("Measuring series", least_squares, *given)
    weights = sparse.vstack([weights for weights, _ in fits], format="csr")
    return test.free_rows().only(rows).mean_squares(weights)
