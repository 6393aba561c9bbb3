"""From a panel to the lagged problem, saying what had to be done on the way."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dask_cgp.engine.checkpoints import identity
from dask_cgp.engine.cleaning import CleanSeries, Normalisation, Recipe
from dask_cgp.engine.folds import Folds
from dask_cgp.engine.gram import GramProblem
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.engine.reduction import Survey, reduce_series
from dask_cgp.engine.routes import choose_route
from dask_cgp.engine.scratch import Scratch
from dask_cgp.engine.wide import WideProblem
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.estimators.noise import typical
from dask_cgp.model import USED, NodeFacts
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Flags, Floats
from dask_cgp.options import FitOptions
from dask_cgp.prepare import screening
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
    panel: Panel, options: FitOptions, lags: int, candidates: float | None = None
) -> Prepared:
    """Reduce the panel. One pass does, unless long gaps or an overwhelming trend turn up."""
    cost = choose_route(panel.shape(lags, candidates), options, Workers.at_hand())
    series = panel.series if cost.route == "gram" else replace(panel.series, block=cost.block_steps)
    recipe = Recipe(lags, options.degree, options.max_gap, series.runs, cost.route == "gram")
    scratch = Scratch() if cost.scratch_bytes else None
    if scratch:
        scratch.check(cost.scratch_bytes)
    timeline = _timeline(recipe, options, series.nodes)
    survey, moments = reduce_series(series, recipe, timeline.cuts)
    _check_finite(survey, panel)
    verdict = screening.judge_holes(survey, series.runs, lags)
    status = verdict.status
    _check_some_used(status, options)
    if not np.array_equal(verdict.stretches, series.runs):
        recipe = replace(recipe, stretches=verdict.stretches)
        timeline = _timeline(recipe, options, series.nodes)
        survey, moments = reduce_series(series, recipe, timeline.cuts)
    if screening.has_lost_digits(survey.sums)[status == USED].any():
        survey, moments = reduce_series(
            series, replace(recipe, origin=survey.sums.fitted()[0]), timeline.cuts
        )

    trend, variance = survey.sums.fitted()
    trend[:, status != USED] = np.nan
    status[screening.is_constant(trend, variance)] = screening.CONSTANT
    _check_some_used(status, options)
    if options.detrend is None:
        trend[:, status == USED] = 0.0
    scale = _scale(variance, status == USED, options)
    nodes = NodeFacts(panel.coords, status, verdict.filled, trend, scale)
    skipped = series.steps - spans.total_length(verdict.stretches)
    normalisation = Normalisation(nodes.used, np.nan_to_num(trend), scale[nodes.used])
    attrs = {
        "node_keys": panel.coords.attrs["node_keys"],
        "route": cost.route,
        "runs": len(series.runs),
        "steps": timeline.steps,
        "steps_skipped": skipped,
        "trend_span": series.longest_run,
        "clock": panel.time_axes[0].as_record(),
    }
    clean, name = (
        CleanSeries(series, recipe, normalisation),
        identity(recipe, timeline, normalisation),
    )
    if cost.route == "gram":
        return Prepared(GramProblem(moments, timeline, clean, lags, name), nodes, attrs)
    return Prepared(WideProblem.of(clean, timeline, name, scratch), nodes, attrs)


def _timeline(recipe: Recipe, options: FitOptions, nodes: int) -> Folds:
    targets = spans.predictable(recipe.stretches, recipe.lags)
    if (steps := spans.total_length(targets)) < (needed := FEWEST_STEPS + options.degree):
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


def _check_finite(survey: Survey, panel: Panel) -> None:
    if survey.infinite.any():
        raise InputError(
            f"Infinite values in {listing(panel.names(survey.infinite > 0))}. "
            "Replace them with NaN to have them treated as missing."
        )
    if (overflowed := ~np.isfinite(survey.sums.squares)).any():
        raise InputError(
            f"Values too large to square in {listing(panel.names(overflowed))}. Rescale them or, "
            "if they mark missing data, replace them with NaN."
        )


def _check_some_used(status: np.ndarray, options: FitOptions) -> None:
    if not (status == USED).any():
        reasons = ", ".join(
            f"{n:,} {why}" for why, n in zip(*np.unique_counts(status), strict=True)
        )
        raise InputError(
            f"No node can be used ({reasons}). Check that this is the right variable; holes "
            f"longer than max_gap={options.max_gap} steps are not filled."
        )


def report(panel: Panel, prepared: Prepared, options: FitOptions) -> None:
    """Warn of what was set aside, filled or skipped."""
    nodes, skipped = prepared.nodes, prepared.attrs["steps_skipped"]
    longer = f"longer than max_gap={options.max_gap} steps; raise max_gap to fill them instead"
    reasons = {
        screening.CONSTANT: "constant" + (" once detrended" if options.degree else ""),
        screening.MOSTLY_EMPTY: "mostly empty",
        screening.LONG_GAPS: f"having too many holes {longer}",
    }
    for status, reason in reasons.items():
        if names := panel.names(nodes.status == status):
            warn(f"Set aside {counted(len(names), 'node')} ({listing(names)}) as {reason}.")
    if names := panel.names(nodes.filled > 0):
        warn(
            f"Filled {counted(nodes.filled.sum(), 'missing value')} by linear interpolation "
            f"in {counted(len(names), 'node')}: {listing(names)}."
        )
    if skipped:
        warn(f"Skipped {counted(skipped, 'step')} that are empty or lie in holes {longer}.")
