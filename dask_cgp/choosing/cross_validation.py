"""Blocked cross-validation: score a request on blocks of time that its fits have not seen.

Steps are never shuffled, since neighbours would give each other away (Bergmeir and Benitez 2012).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import pairwise, product
from operator import add
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.checkpoints import identity, remembered
from dask_cgp.engine.problem import LaggedProblem, Replicas, Splitter, Timeline, columns_of
from dask_cgp.estimators.interface import (
    LEAST_FREE_NOISE,
    LEAST_NOISE,
    Estimate,
    HeldSignal,
    Request,
    Terms,
    geometric_mean,
    node_variances,
    scant_rows,
    sweep_screening,
)
from dask_cgp.estimators.methods import method_of
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.moments.covariances import own_past_weights
from dask_cgp.numerics.significance import CLEAR_NATS, SURE_Z
from dask_cgp.numerics.solvers.penalties import Screening
from dask_cgp.numerics.solvers.working_set import least_squares
from dask_cgp.numerics.sparse_rows import among_empty_rows, one_above_another
from dask_cgp.options import FitOptions

# Five folds trade bias against variance well (Hastie et al. 2009, Elements, section 7.10).
BLOCKS = 5
# Time: a mean over so many held-out values is good to 0.3%, or to 0.5% for the refined method,
# which scores a sample of so many rows. Differences between like fits are known far better.
ENOUGH_VALUES, ENOUGH_SAMPLED_VALUES, ENOUGH_ROWS = 200_000, 80_000, 64
# Time: beside the work on its rows, a task of a fit takes about as long as so many rows.
ROWS_OF_OVERHEAD = 8
# A row of a trial is screened no more once a solve gains less than a sure source would, and moves
# its residual by under this share: a hundredth of its error. Ablation: "settled trials".
SETTLED_MOVE = 0.1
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


# What a richer model must gain: a factor, or the free form. The share keeps a long record from
# taking terms that move its standard errors by under 0.05%.
CLEAR_GAIN = Margin(nats=CLEAR_NATS, share=1e-3)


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
class FoldFit:
    """A fit on one fold's training steps. Of a sample of rows, only their weights are kept."""

    found: Estimate | csr_array
    edge_count: int
    errors: Floats  # of the rows that are judged, on the fold's held-out steps
    variances: Floats  # of those rows, on the steps that it trained on
    candidates: csr_array | None = None  # of a sample's rows, if they were screened

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        """Join the fits of consecutive blocks of a sample."""
        fields = zip(*(vars(own).values() for own in blocks), strict=True)
        found, edges, errors, variances, candidates = fields
        by_row = np.concatenate(errors), np.concatenate(variances)
        kept = None if candidates[0] is None else reduce(add, candidates)
        return cls(reduce(add, found), sum(edges), *by_row, kept)


@dataclass(frozen=True)
class Trial:
    request: Request  # with lambda1 as it would be on all the steps
    fits: Sequence[FoldFit]
    errors: Floats  # each node's held-out mean squared error
    by_fold: Floats  # the same, as (fold, node)

    @property
    def error(self) -> float:
        return geometric_mean(self.errors)

    @property
    def edge_count(self) -> float:
        return float(np.mean([fit.edge_count for fit in self.fits]))

    @property
    def candidates(self) -> list[csr_array | None]:
        return [fit.candidates for fit in self.fits]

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


Fold: TypeAlias = tuple[LaggedProblem, LaggedProblem]  # to train on, and to test on


class Entry(NamedTuple):
    """A request to try."""

    request: Request
    start: Trial | None = None  # whose weights it starts from
    anchor: Trial | None = None  # whose candidates a sample of rows takes, in place of screening


class CrossValidation:
    def __init__(
        self, problem: LaggedProblem, rows: Ints | None = None, folds: int = BLOCKS
    ) -> None:
        """Use up to the last `folds`. Only `rows` are judged and, if rows are separate, fitted."""
        self.problem, self._folds = problem, _folds_of(problem, folds)
        self._rows, own = rows, slice(None) if rows is None else rows
        # A fold says nothing of a node whose steps are nearly all in it, or all outside it.
        self._steps = np.array(
            [
                test.row_steps * (~scant_rows(test) & (train.row_steps >= test.row_steps))
                for train, test in self._folds
            ]
        )[:, own]
        self.held_out_values = max(self._steps.sum(), 1)

    def score(self, request: Request) -> Trial:
        return self.score_all([Entry(request)])[0]

    def score_all(self, entries: Sequence[Entry]) -> list[Trial]:
        """Try requests of one form side by side."""
        # Fits of all rows keep the workers busy by themselves, and together would not fit them.
        fit = self._fit_samples if self.is_sampled(entries[0].request) else self._fit_in_turn
        pairs = zip(entries, fit(entries), strict=True)
        return [self._trial(entry.request, fits) for entry, fits in pairs]

    def against_own_past(self, trial: Trial) -> Floats:
        """Return each node's error on the last fold over its own autoregression's, or NaN.

        No other fold is both unseen by a pilot and later than all that was trained on.
        """
        ratios, fits = np.full(self.problem.nodes, np.nan), trial.request.fits
        rows = np.arange(len(ratios)) if self._rows is None else self._rows
        terms = fits if isinstance(fits, Terms) else None
        if self.is_sampled(trial.request):
            (alone,) = self._replicas.map("Measuring series", _own_past_errors, terms, [rows])
        else:
            alone = _own_past_errors(self._folds, terms, rows)
        floors = _floors(trial.request, trial.fits)
        ratios[rows] = np.where(self._steps[-1], trial.by_fold[-1] / alone.clip(floors), np.nan)
        return ratios

    def is_sampled(self, request: Request) -> bool:
        return self._rows is not None and request.options.loss == "squared"

    @cached_property
    def _replicas(self) -> Replicas:
        return Replicas.of(self.problem, partial(_folds_of, count=len(self._folds)))

    def _fit_in_turn(self, entries: Sequence[Entry]) -> list[list[FoldFit]]:
        return [
            [
                _fit(fold, request, self._rows, start and start.fits[place].found)
                for place, fold in enumerate(self._folds)
            ]
            for request, start, _ in entries
        ]

    def _fit_samples(self, entries: Sequence[Entry]) -> list[list[FoldFit]]:
        """Fit and score each fold of each request in one task, or in a few if threads are idle."""
        given = [
            (request, start and [f.found for f in start.fits], anchor and anchor.candidates)
            for request, start, anchor in entries
        ]
        count = len(self._folds)

        def fitted() -> list[FoldFit]:
            assert self._rows is not None
            pieces = pieces_of(len(entries) * count, self._replicas.threads, len(self._rows))
            blocks = np.array_split(self._rows, pieces)
            jobs = list(product(range(len(entries)), range(count), blocks))
            solves = len(entries) * count * len(self._rows) / self.problem.nodes
            done = self._replicas.map("Trying choices", _fit_sample, given, jobs, solves)
            return [FoldFit.joined(done[k : k + pieces]) for k in range(0, len(done), pieces)]

        name = f"trials-{identity(self.problem.name, self._rows, given)}"
        fits = remembered(name, fitted, [FoldFit])
        return [fits[first : first + count] for first in range(0, len(fits), count)]

    def _trial(self, request: Request, fits: Sequence[FoldFit]) -> Trial:
        errors, floors = [fit.errors for fit in fits], _floors(request, fits)
        by_fold = np.where(self._steps > 0, errors, fits[0].variances)  # So no rival gains there.
        pooled = np.average(by_fold, axis=0, weights=self._steps + ~self._steps.any(axis=0))
        return Trial(request, fits, np.maximum(pooled, floors), np.maximum(by_fold, floors))


def _folds_of(problem: LaggedProblem, count: int) -> list[Fold]:
    parts = train_test_parts(problem.timeline)[-count:]
    return [(problem.of_parts(train), problem.of_parts(test)) for train, test in parts]


def pieces_of(fits: int, threads: int, rows: int) -> int:
    """Return how many tasks each fit should be for the last of them to end soonest."""

    def seconds(pieces: int) -> float:
        return math.ceil(fits * pieces / threads) * (rows / pieces + ROWS_OF_OVERHEAD)

    return min(range(1, max(rows // ROWS_OF_OVERHEAD, 1) + 1), key=seconds)


def _floors(request: Request, fits: Sequence[FoldFit]) -> Floats:
    least = LEAST_FREE_NOISE if isinstance(request.fits, Terms) else LEAST_NOISE
    return least * fits[0].variances


def _fit(fold: Fold, request: Request, rows: Ints | None, start: Any) -> FoldFit:
    train, test = fold
    # Penalties that stand equally far above the noise fall with the root of the steps.
    lambda1 = request.lambda1 * np.sqrt((train.steps + test.steps) / train.steps)
    own = replace(request, lambda1=lambda1, start=start, rough=True, rows=rows)
    found = method_of(own).fit(train, own)
    variances = node_variances(train)[slice(None) if rows is None else rows]
    return FoldFit(found, found.edge_count, found.mean_squares(test, rows), variances)


def _fit_sample(folds: Sequence[Fold], given: Sequence[Any], job: tuple[int, int, Ints]) -> FoldFit:
    """Only weights go to and fro, as an estimate also holds its pilot, or its factors."""
    (entry, place, rows), train = job, folds[job[1]][0]
    request, starts, candidates = given[entry]
    if candidates:
        request = replace(request, screening=Screening(times=0), candidates=candidates[place])
    else:  # It keeps the usual margin, which is the wider, for its rivals.
        move = min(SURE_Z / np.sqrt(train.steps), SETTLED_MOVE)
        move = sweep_screening(train.steps).least_move if request.in_sweeps else move
        request = replace(request, screening=Screening(least_move=move, is_kept=True))
    is_held, start = isinstance(request.fits, HeldSignal), None
    if starts:
        ones = np.ones(train.nodes)
        start = Estimate(starts[place], ones, ones, ones)
        if not is_held:
            assert train.factors is not None
            start = start.with_free_coefs(starts[place], train.factors)
    fit = _fit(folds[place], request, rows, start)
    assert isinstance(fit.found, Estimate)
    found = fit.found.adjacency if is_held else fit.found.free_coefs(train)
    kept = fit.found.candidates
    kept = None if kept is None else among_empty_rows(kept, rows, train.nodes)
    return replace(fit, found=found, candidates=kept)


def _own_past_errors(folds: Sequence[Fold], terms: Terms | None, rows: Ints) -> Floats:
    """Fit each of these nodes on its own past, and return its error on the last fold."""
    train, test = folds[-1]
    if terms:
        return _free_autoregression_errors(train, test, terms, rows)
    filters = np.column_stack([np.ones(len(rows)), -own_past_weights(train.own_products()[rows])])
    return np.einsum("na,nab,nb->n", filters, test.own_products()[rows], filters)


def _free_autoregression_errors(
    train: LaggedProblem, test: LaggedProblem, terms: Terms, rows: Ints
) -> Floats:
    """Fit some nodes on the own lags that the terms give them, and return their errors on test."""
    columns, lags = columns_of(train), np.arange(1, train.lags + 1)[:, None]
    lag, node = np.nonzero((lags <= terms.own_orders) | np.isin(lags, (1, *terms.own_lags)))
    own = columns.ones(node, lag + 1, node)[rows]
    given = csr_array(own.shape), own
    fits = train.free_rows().only(rows).map("Measuring series", least_squares, *given)
    weights = one_above_another([weights for weights, _ in fits])
    return test.free_rows().only(rows).mean_squares(weights)
