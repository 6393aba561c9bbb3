"""From a panel to the lagged problem."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dask_cgp.engine.checkpoints import identity
from dask_cgp.engine.cleaning import CleanSeries, Normalisation, Recipe
from dask_cgp.engine.execution import Handle
from dask_cgp.engine.folds import Folds
from dask_cgp.engine.gram import GramProblem
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.engine.reduction import Reducer, Survey, reduce_series
from dask_cgp.engine.routes import choose_route
from dask_cgp.engine.scratch import Scratch
from dask_cgp.engine.series import Series
from dask_cgp.engine.wide import WideProblem
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import InputError
from dask_cgp.estimators.noise import typical
from dask_cgp.model import USED, NodeFacts
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Flags, Floats
from dask_cgp.numerics.transforms import Transform
from dask_cgp.numerics.trend import Basis
from dask_cgp.options import FitOptions
from dask_cgp.prepare import screening
from dask_cgp.prepare.bridging import bridged
from dask_cgp.prepare.notices import check_some_used, check_values
from dask_cgp.prepare.panel import Panel

FEWEST_STEPS = 5


@dataclass(frozen=True)
class Prepared:
    problem: LaggedProblem
    nodes: NodeFacts
    attrs: dict[str, Any]

    def up_to(self, lags: int) -> Self:
        return replace(self, problem=self.problem.up_to(lags))


def prepare(
    panel: Panel,
    options: FitOptions,
    lags: int,
    candidates: float | None = None,
    reducer: Reducer = reduce_series,
    span: int | None = None,
) -> Prepared:
    """`reducer` and the trend's `span` let an update carry on from earlier sums."""
    cost = choose_route(panel.shape(lags, candidates), options, Workers.at_hand())
    scratch = Scratch() if cost.scratch_bytes else None
    if scratch:
        scratch.check(cost.scratch_bytes)
    series = panel.transformed(Transform(options.transform, options.sentinels)).series
    series = series if cost.route == "gram" else replace(series, block=cost.block_steps)
    basis = Basis(span or int(series.positions.max()) + 1, options.degree, options.periods)
    recipe = Recipe(lags, basis, options.longest_fill, series.runs, cost.route == "gram")
    done, verdict, sentinels = _reduce(_Pass.over(series, recipe, options, reducer), panel, options)

    status, (trend, variance) = verdict.status, done.survey.sums.fitted()
    trend[:, status != USED] = np.nan
    status[screening.is_constant(trend, variance)] = screening.CONSTANT
    check_some_used(status, options)
    if options.detrend is None and not options.periods:
        trend[:, status == USED] = 0.0
    scale = _scale(variance, status == USED, options)
    nodes = NodeFacts(panel.coords, status, verdict.filled, trend, scale, options.degree, sentinels)
    normalisation = Normalisation(nodes.used, np.nan_to_num(trend), scale[nodes.used])
    attrs = {
        "node_keys": panel.coords.attrs["node_keys"],
        "route": cost.route,
        "runs": int(panel.run_count),
        "steps": done.timeline.steps,
        "steps_skipped": series.steps - spans.total_length(verdict.stretches),
        "trend_span": basis.span,
        "clock": panel.time_axes[0].as_record(),
    }
    clean = CleanSeries(done.series, done.recipe, normalisation)
    name = identity(done.recipe, done.timeline, normalisation)
    if cost.route == "gram":
        return Prepared(GramProblem(done.moments, done.timeline, clean, lags, name), nodes, attrs)
    return Prepared(WideProblem.of(clean, done.timeline, name, scratch), nodes, attrs)


@dataclass(frozen=True)
class _Pass:
    series: Series
    recipe: Recipe
    timeline: Folds
    survey: Survey
    moments: list[Handle]
    options: FitOptions
    reducer: Reducer

    @classmethod
    def over(cls, series: Series, recipe: Recipe, options: FitOptions, reducer: Reducer) -> Self:
        timeline = _timeline(recipe, options, series.nodes)
        survey, moments = reducer(series, recipe, timeline.cuts)
        return cls(series, recipe, timeline, survey, moments, options, reducer)

    def again(self, series: Series | None = None, **changes: Any) -> Self:
        recipe = replace(self.recipe, **changes)
        return self.over(series or self.series, recipe, self.options, self.reducer)


def _reduce(
    done: _Pass, panel: Panel, options: FitOptions
) -> tuple[_Pass, screening.Verdict, Floats]:
    """The first pass does, unless it finds long holes or an overwhelming trend."""
    check_values(done.survey, panel, options)
    runs, lags, sentinels = done.series.runs, done.recipe.lags, done.survey.sentinels
    verdict = screening.judge_holes(done.survey, runs, lags, options.missing)
    check_some_used(verdict.status, options)
    gaps = done.survey.gaps[(verdict.status == USED)[done.survey.gaps[:, 0]]]
    if options.missing == "fill" and len(gaps):
        done = done.again(bridged(done.series, gaps), bridged=True)
        # What is left has no value in its run to be filled from.
        left = screening.judge_holes(done.survey, runs, lags, "auto")
        verdict = replace(
            left,
            status=np.where(verdict.status == USED, left.status, verdict.status),
            filled=verdict.filled,
        )
    if not np.array_equal(verdict.stretches, runs):
        done = done.again(stretches=verdict.stretches)
    if screening.has_lost_digits(done.survey.sums)[verdict.status == USED].any():
        done = done.again(origin=done.survey.sums.fitted()[0])
    return done, verdict, sentinels


def _timeline(recipe: Recipe, options: FitOptions, nodes: int) -> Folds:
    targets = spans.predictable(recipe.stretches, recipe.lags)
    if (steps := spans.total_length(targets)) < (needed := FEWEST_STEPS - 1 + recipe.basis.size):
        raise InputError(
            f"Too few steps: with lags={recipe.lags}, the {spans.total_length(recipe.stretches):,} "
            f"usable steps leave {steps} to predict, and at least {needed} are needed. Use fewer "
            "lags or a longer record, and check that time is the dimension you meant."
        )
    return Folds.of(targets, nodes) if options.holds_out else Folds((targets,))


def _scale(variance: Floats, used: Flags, options: FitOptions) -> Floats:
    if options.standardize:
        return np.sqrt(variance)
    if options.algorithm == "refined":
        # Its penalty follows each node's spread anyway, so only lambda1's unit is at stake.
        return np.sqrt(variance / typical(variance[used]))
    return np.ones(len(variance))
