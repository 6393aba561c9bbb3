"""From a panel to the lagged problem, in as few passes over the series as its values allow."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_cgp.engine.checkpoints import identity
from dask_cgp.engine.codec import digest
from dask_cgp.engine.execution import Handle, Workers
from dask_cgp.engine.gram_route import GramProblem
from dask_cgp.engine.problem import LaggedProblem, Splitter, Timeline
from dask_cgp.engine.reduction import ColumnStatistics, Reducer, reduce_series
from dask_cgp.engine.routes import choose_route, excerpt_stride
from dask_cgp.engine.scratch import Scratch
from dask_cgp.engine.series import CleanSeries, Normalisation, Recipe, Series
from dask_cgp.engine.wide_route import WideProblem
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.estimators.interface import geometric_mean
from dask_cgp.model import USED, InputFacts, NodeFacts
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.preprocessing import Basis, Transform
from dask_cgp.numerics.significance import STEPS_PER_SEARCH, STEPS_PER_WEIGHT
from dask_cgp.options import LONGEST_DELAY, FitOptions, is_auto
from dask_cgp.prepare.beside import independent_terms
from dask_cgp.prepare.components import principal_components
from dask_cgp.prepare.last_steps import LastSteps
from dask_cgp.prepare.missing_values import (
    CONSTANT,
    MissingValuePlan,
    bridged,
    check_some_used,
    check_values,
    has_lost_digits,
    is_constant,
    plan_missing_values,
    report_missing,
)
from dask_cgp.prepare.panel import Panel

# The order that is assumed until one is chosen: that of the paper's experiments.
USUAL_LAGS = 3
# Long lags must leave this share of the steps, as the manual says of long gaps too.
SHARE_LEFT = 0.75
_IDLE = "constant, or a mix of other drivers and of the trend and seasons that are taken off"


@dataclass(frozen=True)
class Treatment:
    """What is done to the series beyond what the options say. Flags cover every input node."""

    despiked: Flags | None = None
    differenced: Flags | None = None
    seasons: tuple[float, ...] = ()


@dataclass(frozen=True)
class FreeLags:
    """How a problem for free terms, which looks far back, may be cut down."""

    order: int  # of the graph processes that it must serve too
    fewest: int  # the lags that the user asked for

    def affordable(self, lags: int, stretches: Ints) -> int:
        """Return the most lags that cost under a quarter of the steps. Each stretch loses some."""
        counts = [spans.total_length(spans.predictable(stretches, n)) for n in range(lags + 1)]
        enough = max(SHARE_LEFT * counts[self.fewest], STEPS_PER_SEARCH)
        return max(
            (n for n in range(self.fewest, lags + 1) if counts[n] >= enough), default=self.fewest
        )


@dataclass(frozen=True)
class Prepared:
    """The series after one pass: their problem, and what was done to each node."""

    problem: LaggedProblem
    nodes: NodeFacts
    attrs: dict[str, Any]
    _components: list[Floats] = field(default_factory=list)

    def components(self, count: int) -> Floats:
        """Return the (factor, node) weights of the leading principal components."""
        if not count:
            return np.zeros((0, self.problem.nodes))
        if not self._components or count > len(self._components[0]):
            self._components[:] = [principal_components(self.problem.up_to(1), count)]
        return self._components[0][:count]

    def report(self, panel: Panel, options: FitOptions) -> None:
        report_missing(panel, self.nodes, self.attrs["steps_skipped"], options)
        if (inputs := self.nodes.inputs) and (
            idle := [
                name for place, name in enumerate(inputs.names) if (0, place) not in inputs.terms
            ]
        ):
            warn(f"Left {listing(idle)} out of exog: each is {_IDLE}.")
        if options.route not in ("auto", self.attrs["route"]):
            why = "under Huber's loss" if options.loss == "huber" else "in this memory"
            warn(f"Took the wide route: {why}, moments cannot serve the search for edges.")

    def up_to(self, lags: int) -> Self:
        return replace(self, problem=self.problem.up_to(lags))


class Passes:
    """The data and the options, from which problems of any order and treatment can be made."""

    def __init__(
        self,
        panel: Panel,
        options: FitOptions,
        candidates: float | None = None,
        reducer: Reducer = reduce_series,
        earlier: xr.Dataset | None = None,
    ) -> None:
        """`earlier` is a model whose sums the reducer carries on, and whose units must stay."""
        self.panel, self.options, self.earlier = panel, options, earlier
        self.candidates, self.reducer = candidates, reducer
        self._done: dict[tuple[str, bool, int], tuple[Splitter, Prepared]] = {}

    @cached_property
    def last_steps(self) -> LastSteps:
        options = self.options
        return LastSteps.of(self.panel.series, Transform(options.transform_name, options.sentinels))

    def transform(self, treatment: Treatment) -> Transform:
        """Return the treatment in the units of these data."""
        limits = None
        if treatment.despiked is not None and self.earlier is not None:
            limits = self.earlier["spike_limit"].values
        elif treatment.despiked is not None:
            limits = self.last_steps.spike_limits(treatment.despiked)
        options = self.options
        return Transform(options.transform_name, options.sentinels, treatment.differenced, limits)

    def replaced_readings(self, transform: Transform) -> Ints | None:
        """Count each node's spikes, among the steps that were looked at."""
        if transform.spike_limits is None:
            return None
        if self.earlier is not None:
            return self.earlier["despiked"].values
        return np.count_nonzero(self.last_steps.spikes, axis=0) * np.isfinite(
            transform.spike_limits
        )

    def suspected_marks(self, transform: Transform, prepared: Prepared) -> Floats | None:
        """Return, by node, a value that seems to mean "missing", or NaN.

        A pass sees all steps, but in blocks and treated. The last steps show them as they are, and
        are read for this alone only if that is free or the pass is blind.
        """
        series, in_pass = self.panel.series, prepared.nodes.sentinels
        at_hand = self.options.algorithm == "refined" or isinstance(series.values, np.ndarray)
        if self.earlier is not None or not (at_hand or transform.name):
            return None if transform.hides_marks else in_pass
        steps = self.last_steps
        if transform.hides_marks or len(steps.levels) == series.steps:
            return steps.marks
        return np.fmin(steps.marks, in_pass)

    def prepare(
        self,
        treatment: Treatment,
        lags: int,
        split: Splitter = Timeline.whole,
        free: FreeLags | None = None,
    ) -> Prepared:
        """Reduce the series to the problem of this order. `free` makes it one for free terms.

        A problem that was made before serves again, and one in folds also serves as a whole.
        """
        kind = digest(treatment), free is not None
        done = self._done.get((*kind, lags))
        if done is None or split not in (done[0], Timeline.whole):
            if not free:  # No use is left for another order, and both might not fit.
                self._done = {key: own for key, own in self._done.items() if key[1]}
            done = split, self._prepare(treatment, lags, split, free)
            self._done[(*kind, lags)] = self._done[(*kind, done[1].problem.lags)] = done
        return done[1]

    def keep_only(self, prepared: Prepared) -> None:
        """Let the workers drop what they hold of any other problem."""
        self._done = {key: done for key, done in self._done.items() if done[1] is prepared}

    def _prepare(
        self, treatment: Treatment, lags: int, split: Splitter, free: FreeLags | None
    ) -> Prepared:
        panel, options, transform = self.panel, self.options, self.transform(treatment)
        if options.algorithm != "refined":
            options = replace(options, lags=lags)
        earlier = {} if self.earlier is None else self.earlier.attrs
        fitted = panel.transformed(transform)
        series, count, inputs = fitted.series, fitted.series.nodes, fitted.inputs
        if inputs is not None:  # A step early, a driver acts at lag 1 as it does at lag 0.
            series = series.beside(np.hstack([np.vstack([inputs[1:], inputs[-1:]]), inputs]))
        lags = free.affordable(lags, series.runs) if free else lags
        shape = panel.shape(lags, split, self.candidates, min(free.order, lags) if free else None)
        cost = choose_route(shape, options, Workers.at_hand())
        scratch = Scratch() if cost.scratch_bytes else None
        if scratch:
            scratch.check(cost.scratch_bytes)
        series = series if cost.route == "gram" else replace(series, block=cost.block_steps)
        span = earlier.get("trend_span") or int(series.positions.max()) + 1
        basis = Basis(span, options.degree, options.periods, treatment.seasons)
        recipe = Recipe(lags, basis, options.longest_fill, series.runs, cost.route == "gram")
        if fitted.where is not None:
            recipe = replace(recipe, where=spans.within(series.runs, fitted.where))
        stride = earlier.get("excerpt_stride") or excerpt_stride(series.nodes, series.steps)
        if free:
            recipe = replace(recipe, excerpt_stride=stride, one_run=panel.run_count == 1)
        first = _Pass.over(series, count, recipe, split, self.reducer)
        done, plan = self._reduce(first, free)

        every_trend, variances = done.trend_and_variance()
        status, trend, variance = plan.status, every_trend[:, :count], variances[:count]
        trend[:, status != USED] = np.nan
        status[is_constant(trend, variance)] = CONSTANT
        check_some_used(status, options)
        if options.detrend is None and basis.size == 1:
            trend[:, status == USED] = every_trend[:, count:] = 0.0
        scale, sentinels = _scale(variance, status == USED, options), first.statistics.sentinels
        nodes = NodeFacts(
            panel.coords, status, plan.filled, trend, scale, options.degree, sentinels
        )
        input_scale = np.empty(0)
        if inputs is not None:
            drivers = _input_facts(fitted, done, every_trend[:, count:], variances[count:], options)
            nodes, input_scale = replace(nodes, inputs=drivers), np.tile(drivers.scale, 2)
            every_trend[:, count:] = np.hstack([basis.ahead(drivers.trend), drivers.trend])
        normalisation = Normalisation(
            nodes.used, np.nan_to_num(every_trend), scale[nodes.used], input_scale
        )
        attrs = {
            "node_keys": panel.coords.attrs["node_keys"],
            "route": cost.route,
            "runs": int(panel.run_count),
            "steps": done.timeline.steps,
            "steps_skipped": series.steps - spans.total_length(plan.stretches),
            "trend_span": basis.span,
            "excerpt_stride": stride,
            "clock": panel.time_axes[0].as_record(),
        }
        clean = CleanSeries(done.series, done.recipe, normalisation)
        name = identity(done.recipe, done.timeline, normalisation, transform)
        if cost.route == "wide":
            return Prepared(WideProblem.of(clean, done.timeline, name, scratch), nodes, attrs)
        problem = GramProblem(done.moments, done.timeline, clean, done.recipe.lags, name)
        return Prepared(problem, nodes, attrs)

    def _reduce(self, done: "_Pass", free: FreeLags | None) -> tuple["_Pass", MissingValuePlan]:
        """The first pass does, unless it finds long gaps or an overwhelming trend."""
        options, runs, lags = self.options, done.series.runs, done.recipe.lags
        check_values(done.statistics, self.panel, options)
        if options.algorithm == "refined":  # Its fit and its tests must use the same nodes.
            lags = USUAL_LAGS if is_auto(options.lags) else int(options.lags)
        plan = plan_missing_values(done.statistics, runs, lags, options.missing)
        check_some_used(plan.status, options)
        gaps = done.statistics.gaps[(plan.status == USED)[done.statistics.gaps[:, 0]]]
        if options.missing == "fill" and len(gaps):
            done = done.again(bridged(done.series, gaps), bridged=True)
            # What is left has no value in its run to be filled from.
            left = plan_missing_values(done.statistics, runs, lags, "auto")
            status = np.where(plan.status == USED, left.status, plan.status)
            plan = replace(left, status=status, filled=plan.filled)
        if not np.array_equal(plan.stretches, runs):
            lags = free.affordable(done.recipe.lags, plan.stretches) if free else done.recipe.lags
            done = done.again(stretches=plan.stretches, lags=lags)
        if has_lost_digits(done.statistics.sums)[plan.status == USED].any():
            done = done.again(origin=done.of_all_columns.sums.fitted()[0])
        return done, plan


@dataclass(frozen=True)
class _Pass:
    series: Series
    nodes: int  # Any further columns are inputs.
    recipe: Recipe
    timeline: Timeline
    of_all_columns: ColumnStatistics
    moments: list[Handle]
    split: Splitter
    reducer: Reducer

    @classmethod
    def over(
        cls, series: Series, nodes: int, recipe: Recipe, split: Splitter, reducer: Reducer
    ) -> Self:
        timeline = split(_targets(recipe), nodes)
        statistics, moments = reducer(series, recipe, timeline.cuts)
        return cls(series, nodes, recipe, timeline, statistics, moments, split, reducer)

    @property
    def statistics(self) -> ColumnStatistics:
        return self.of_all_columns.of_first(self.nodes)

    def trend_and_variance(self) -> tuple[Floats, Floats]:
        """Chosen steps, such as winters, have a level of their own, which would pass for edges."""
        trend, variance = self.of_all_columns.sums.fitted()
        if self.recipe.where is None:
            return trend, variance
        chosen = replace(self.recipe, stretches=self.recipe.targets, with_moments=False, where=None)
        sums = reduce_series(self.series, chosen, np.empty(0, int))[0].sums.about(trend)
        level = sums.projections[0] / sums.steps
        trend[0] += level
        return trend, (sums.squares / sums.steps - level**2).clip(0)

    def again(self, series: Series | None = None, **changes: Any) -> Self:
        recipe = replace(self.recipe, **changes)
        return self.over(series or self.series, self.nodes, recipe, self.split, self.reducer)


def _targets(recipe: Recipe) -> Ints:
    targets = recipe.targets
    if (steps := spans.total_length(targets)) < (
        needed := STEPS_PER_WEIGHT - 1 + recipe.basis.size
    ):
        raise InputError(
            f"Too few steps: with lags={recipe.lags}, the {spans.total_length(recipe.stretches):,} "
            f"usable steps leave {steps} to predict, and at least {needed} are needed. Use fewer "
            "lags or a longer record, and check that time is the dimension you meant"
            + (", and that where picks some steps." if recipe.where is not None else ".")
        )
    return targets


def driver_lags(steps: int, drivers: int) -> int:
    """Return the longest delay of so many outside drivers that the steps can bear; or -1."""
    return min(LONGEST_DELAY, steps // (STEPS_PER_WEIGHT * drivers) - 1)


def _input_facts(
    panel: Panel, done: _Pass, trend: Floats, variance: Floats, options: FitOptions
) -> InputFacts:
    """`trend` and `variance` are of the inputs a step early, and then as they are."""
    assert panel.inputs is not None
    count, recipe = panel.inputs.shape[1], done.recipe
    names = panel.input_names or list(range(count))
    targets = np.flatnonzero(spans.covered(recipe.targets, len(panel.inputs)))
    most = driver_lags(len(targets), count)
    lags = min(recipe.lags, max(most, 0 if is_auto(options.lags) else int(options.lags)))
    basis = recipe.basis.at(panel.series.positions)
    terms = independent_terms(panel.inputs, basis, targets, lags)
    acts = np.array([(0, place) in terms for place in range(count)])
    if not acts.any():
        raise InputError(f"In exog, {listing(names)} is {_IDLE}. Leave it out.")
    scale, tail = np.where(acts, np.sqrt(variance[count:]), 1.0), panel.inputs[-max(lags, 1) :]
    kept = tuple(term for term in terms if acts[term[1]])
    return InputFacts(names, trend[:, count:].copy(), scale, kept, tail)


def _scale(variance: Floats, used: Flags, options: FitOptions) -> Floats:
    if options.standardize:
        return np.sqrt(variance)
    if options.algorithm == "refined":
        # Its penalty follows each node's scale anyway, so only lambda1's unit is at stake.
        return np.sqrt(variance / geometric_mean(variance[used]))
    return np.ones(len(variance))
