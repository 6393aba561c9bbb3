"""From a panel to the lagged problem, in as few passes over the series as its values allow."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_cgp.engine.checkpoints import identity
from dask_cgp.engine.codec import digest
from dask_cgp.engine.gram_route import GramProblem
from dask_cgp.engine.problem import LaggedProblem, Splitter, Timeline
from dask_cgp.engine.reduction import ColumnStatistics, Reducer, reduce_series
from dask_cgp.engine.routes import Cost, choose_route, excerpt_stride, room_to_hold
from dask_cgp.engine.scratch import Scratch
from dask_cgp.engine.series import CleanSeries, Normalisation, Recipe, Series
from dask_cgp.engine.tasks import Handle
from dask_cgp.engine.wide_route import WideProblem
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import InputError, listing, warn
from dask_cgp.estimators.interface import geometric_mean
from dask_cgp.model import USED, InputFacts, NodeFacts
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.levels import Jumps, Profile, means_by
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.significance import STEPS_PER_SEARCH, STEPS_PER_WEIGHT
from dask_cgp.numerics.transforms import Transform
from dask_cgp.options import LONGEST_DELAY, FitOptions, is_auto
from dask_cgp.prepare.beside import independent_terms
from dask_cgp.prepare.components import principal_components
from dask_cgp.prepare.last_steps import LastSteps, steps_looked_at
from dask_cgp.prepare.missing_values import (
    CONSTANT,
    MOSTLY_EMPTY,
    MissingValuePlan,
    bridged,
    check_some_used,
    check_values,
    has_lost_digits,
    is_constant,
    name_slower_series,
    plan_gaps,
    plan_missing_values,
    report_missing,
)
from dask_cgp.prepare.node_transforms import asked_transform, open_nodes
from dask_cgp.prepare.one_pass import Pass
from dask_cgp.prepare.own_gaps import Presence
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
    counters: Flags | None = None
    run_levels: bool = False
    profile: Profile | None = None
    jumps: Jumps | None = None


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
    presence: Presence | None = None  # if nodes have gaps of their own
    runs: Ints | None = None  # of each step of `series_rows`, if there are several
    _components: list[Floats] = field(default_factory=list)

    def components(self, count: int) -> Floats:
        """Return the (factor, node) weights of the leading principal components."""
        if not count:
            return np.zeros((0, self.problem.nodes))
        if not self._components or count > len(self._components[0]):
            self._components[:] = [principal_components(self.problem.up_to(1), count)]
        return self._components[0][:count]

    def report(self, panel: Panel, options: FitOptions) -> None:
        report_missing(panel, self.nodes, self.attrs, options)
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
        self.asked = asked_transform(options, panel.coords)
        self.open_nodes = open_nodes(options, panel.coords)
        self._done: dict[tuple[str, bool, int], tuple[Splitter, Prepared]] = {}
        self._statistics: dict[str, tuple[ColumnStatistics, list[Handle]]] = {}
        # The series to read, which are on the workers from this step on.
        self._series, self._held_from = panel.series, panel.series.steps
        self._was_read = False

    def hold(self, first: int = 0) -> None:
        """Read the series from this step on just once more, and leave them on the workers."""
        if first < self._held_from and self.earlier is None:  # An update reads only what is new.
            self._series, self._held_from = self._series.held_from(first), first

    @property
    def held_panel(self) -> Panel:
        """Return the panel with whatever is held in the place of its store."""
        return replace(self.panel, series=self._series)

    @cached_property
    def last_steps(self) -> LastSteps:
        series = self.panel.series
        if not isinstance(series.values, np.ndarray):
            self.hold(series.steps - steps_looked_at(series))
            series = self._series
        return LastSteps.of(series, self.asked)

    @property
    def last_inputs(self) -> Floats | None:
        """Return the outside drivers at the last steps."""
        return None if self.panel.inputs is None else self.panel.inputs[self.last_steps.first :]

    def absorbs_a_driver(self, groups: Ints) -> bool:
        """Say whether a level for each group of the last steps would take most of some driver."""
        if (inputs := self.last_inputs) is None:
            return False
        left = inputs - means_by(inputs, groups, groups.max() + 1)[groups]
        freedom = len(groups) - len(np.unique(groups))
        return bool((2 * (left**2).sum(axis=0) < freedom * inputs.var(axis=0)).any())

    def transform(self, treatment: Treatment) -> Transform:
        """Return the treatment in the units of these data."""
        limits = None
        if treatment.despiked is not None and self.earlier is not None:
            limits = self.earlier["spike_limit"].values
        elif treatment.despiked is not None:
            limits = self.last_steps.spike_limits(treatment.despiked)
        found = treatment.differenced, limits, treatment.counters, treatment.jumps
        return Transform(self.asked.codes, self.asked.sentinels, *found)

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
        if self.earlier is not None or not (at_hand or transform.is_asked):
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
        stay_wide: bool = False,
    ) -> Prepared:
        """Reduce the series to the problem of this order. `free` makes it one for free terms.

        A problem that was made before serves again, and one in folds also serves as a whole.
        """
        kind = digest(treatment), free is not None
        done = self._done.get((*kind, lags))
        if done is None or split not in (done[0], Timeline.whole):
            if not free:  # No use is left for another order, and both might not fit.
                self._done = {key: own for key, own in self._done.items() if key[1]}
            done = split, self._prepare(treatment, lags, split, free, stay_wide)
            self._done[(*kind, lags)] = self._done[(*kind, done[1].problem.lags)] = done
        return done[1]

    def keep_only(self, prepared: Prepared) -> None:
        """Let the workers drop what they hold of any other problem."""
        self._done = {key: done for key, done in self._done.items() if done[1] is prepared}

    def _prepare(
        self, treatment: Treatment, lags: int, split: Splitter, free: FreeLags | None, wide: bool
    ) -> Prepared:
        panel, options, transform = self.panel, self.options, self.transform(treatment)
        if options.algorithm != "refined":
            options = replace(options, lags=lags)
        options = replace(options, route="wide") if wide else options
        earlier = {} if self.earlier is None else self.earlier.attrs
        kept = spans.predictable(panel.series.runs, transform.differences)
        lags = free.affordable(lags, kept) if free and len(kept) else lags
        shape = panel.shape(lags, split, self.candidates, min(free.order, lags) if free else None)
        cost = choose_route(shape, options, workers := Workers.at_hand())
        has_room = cost.holds_series or room_to_hold(shape.nodes * shape.steps, cost, workers)
        is_read_again = self._was_read or treatment.run_levels or panel.where is not None
        if cost.holds_series or (has_room and is_read_again):
            self.hold()

        def held_series() -> Series:
            self.hold()
            return _with_inputs(self.held_panel.transformed(transform, treatment.run_levels))

        fitted, self._was_read = self.held_panel.transformed(transform, treatment.run_levels), True
        series, count, inputs = _with_inputs(fitted), fitted.series.nodes, fitted.inputs
        series = series if cost.route == "gram" else replace(series, block=cost.block_steps)
        span = earlier.get("trend_span") or int(series.positions.max()) + 1
        basis = Basis(span, options.degree, options.periods, treatment.seasons, treatment.profile)
        recipe = Recipe(lags, basis, options.longest_fill, series.runs, cost.route == "gram")
        if fitted.where is not None:
            recipe = replace(recipe, where=spans.within(series.runs, fitted.where))
        stride = earlier.get("excerpt_stride") or excerpt_stride(series.nodes, series.steps)
        if free:
            recipe = replace(recipe, excerpt_stride=stride, one_run=panel.run_count == 1)
        scratch = _scratch_for(cost)
        first = Pass.over(series, count, recipe, split, self._reduced)
        first = replace(first, hold=held_series) if has_room and self._held_from else first
        done, plan = self._reduce(first, free)

        every_trend, variances = done.trend_and_variance()
        status, trend, variance = plan.status, every_trend[:, :count], variances[:count]
        trend[:, status != USED] = np.nan
        status[is_constant(trend, variance)] = CONSTANT
        if (first.statistics.missing < series.steps)[status == MOSTLY_EMPTY].any():
            name_slower_series(status, self.last_steps.levels)
        check_some_used(status, options)
        if options.detrend is None and basis.size == 1:
            trend[:, status == USED] = every_trend[:, count:] = 0.0
        scale, sentinels = _scale(variance, status == USED, options), first.statistics.sentinels
        nodes = NodeFacts(
            panel.coords, status, plan.filled, trend, scale, options.degree, sentinels
        )
        input_scale, presence = np.empty(0), None
        if (gappy := plan.own_gaps) is not None:
            signal = self._last_signal(treatment, basis)
            gaps = done.own_gaps(gappy, signal, every_trend, variances)
            shape = replace(shape, gap_steps=spans.total_length(gaps.zones))
            scratch = _scratch_for(cost := choose_route(shape, options, Workers.at_hand()))
            block = None if cost.route == "gram" else cost.block_steps
            done = done.with_gaps(gaps, block)
            nodes = replace(
                nodes, unseen=(first.statistics.missing - plan.filled) * gappy * (status == USED)
            )
            presence = Presence.of(first.statistics.gaps, nodes.used, series.steps)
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
        attrs |= {"untested_pairs": presence.untested_pairs()} if presence else {}
        clean = CleanSeries(done.series, done.recipe, normalisation)
        name = identity(done.recipe, done.timeline, normalisation, series.treatment)
        problem: LaggedProblem
        if cost.route == "wide":
            problem = WideProblem.of(clean, done.timeline, name, scratch)
        else:
            problem = GramProblem.of(done.moments, done.timeline, clean, name)
        has_runs = free and panel.run_count > 1
        runs = clean.runs_of(done.timeline, cost.route == "gram") if has_runs else None
        return Prepared(problem, nodes, attrs, presence, runs)

    def _reduced(
        self, series: Series, recipe: Recipe, cuts: Ints
    ) -> tuple[ColumnStatistics, list[Handle]]:
        """Call the reducer. Statistics alone depend on neither the lags nor the cuts."""
        if recipe.with_moments:
            return self.reducer(series, recipe, cuts)
        key = digest(series.treatment, replace(recipe, lags=0, excerpt_stride=0, one_run=True))
        if key not in self._statistics:
            self._statistics[key] = self.reducer(series, recipe, cuts)
        return self._statistics[key]

    def _last_signal(self, treatment: Treatment, basis: Basis) -> Floats:
        """Return the last steps as the fit sees them, with a gap between runs."""
        steps = self.last_steps.despiked(treatment.despiked).less(treatment.jumps)
        steps = steps.less_run_levels() if treatment.run_levels else steps
        return steps.apart(steps.signal(self.transform(treatment), basis))

    def _reduce(self, done: Pass, free: FreeLags | None) -> tuple[Pass, MissingValuePlan]:
        """The first pass does, unless it finds long gaps or an overwhelming trend."""
        options, runs, lags = self.options, done.series.runs, done.recipe.lags
        check_values(done.statistics, self.panel, options)
        if options.algorithm == "refined":  # Its fit and its tests must use the same nodes.
            lags = USUAL_LAGS if is_auto(options.lags) else int(options.lags)
        plan = plan_gaps(done.statistics, runs, lags, options)
        if not (plan.status == USED).any():
            name_slower_series(plan.status, self.last_steps.levels)
        check_some_used(plan.status, options)
        gaps = done.statistics.gaps[(plan.status == USED)[done.statistics.gaps[:, 0]]]
        if options.missing == "fill" and len(gaps):
            done = done.again(bridged(done.series_for_more(), gaps), bridged=True)
            # What is left has no value in its run to be filled from.
            left = plan_missing_values(done.statistics, runs, lags, "auto")
            status = np.where(plan.status == USED, left.status, plan.status)
            plan = replace(left, status=status, filled=plan.filled)
        if not np.array_equal(plan.stretches, runs):
            lags = free.affordable(done.recipe.lags, plan.stretches) if free else done.recipe.lags
            done = done.again(stretches=plan.stretches, lags=lags)
        if plan.never_filled is not None:
            # Only their trends are needed, as the moments come later.
            columns = np.pad(plan.never_filled, (0, done.series.nodes - done.nodes))
            done = done.again(never_filled=columns, with_moments=False)
        if has_lost_digits(done.statistics.sums)[plan.status == USED].any():
            done = done.again(origin=done.of_all_columns.sums.fitted()[0])
        return done, plan


def _with_inputs(panel: Panel) -> Series:
    """A step early, a driver acts at lag 1 as it does at lag 0."""
    if (inputs := panel.inputs) is None:
        return panel.series
    return panel.series.beside(np.hstack([np.vstack([inputs[1:], inputs[-1:]]), inputs]))


def _scratch_for(cost: Cost) -> Scratch | None:
    scratch = Scratch() if cost.scratch_bytes else None
    if scratch:
        scratch.check(cost.scratch_bytes)
    return scratch


def driver_lags(steps: int, drivers: int) -> int:
    """Return the longest delay of so many outside drivers that the steps can bear; or -1."""
    return min(LONGEST_DELAY, steps // (STEPS_PER_WEIGHT * drivers) - 1)


def _input_facts(
    panel: Panel, done: Pass, trend: Floats, variance: Floats, options: FitOptions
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
