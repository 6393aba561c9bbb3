"""The treatments in their one order, for fits, carried choices and predictions alike."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import xarray as xr

from dask_cgp.errors import ChoiceWarning, listing, warn
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.transforms import Transform
from dask_cgp.options import FitOptions
from dask_cgp.treatments.calendar import Calendar
from dask_cgp.treatments.counters import Counters
from dask_cgp.treatments.differences import Differences
from dask_cgp.treatments.jumps import Jumps
from dask_cgp.treatments.outages import Outages
from dask_cgp.treatments.run_levels import RunLevels
from dask_cgp.treatments.run_profile import RunProfile
from dask_cgp.treatments.seasons import Seasons
from dask_cgp.treatments.spikes import Spikes
from dask_cgp.treatments.treatment import Log, Names, Steps, Treatment
from dask_cgp.treatments.whole_record import Record

Kind = TypeVar("Kind", bound=Treatment)

# Each is sought on what those before it leave. They are applied in this order too: first those that
# act on the values, then all differences at once, and then those that act on the signal. Levels of
# any kind are sought before differences, as they make a series look like a random walk.
TREATMENTS: tuple[type[Treatment], ...] = (
    Outages,
    Spikes,
    Counters,
    RunProfile,
    RunLevels,
    Jumps,
    Differences,
    Calendar,
    Seasons,
)
# The variables and dimensions that they add to a model.
STORED_NAMES = frozenset(
    {"differenced", *(name for own in TREATMENTS for name in own.stored_names())}
)


@dataclass(frozen=True)
class Pipeline:
    """What the user asked for, and then the treatments that were found."""

    asked: Transform = field(default_factory=Transform)
    treatments: tuple[Treatment, ...] = ()

    def __iter__(self) -> Iterator[Treatment]:
        return iter(self.treatments)

    def get(self, kind: type[Kind]) -> Kind | None:
        return next((own for own in self if isinstance(own, kind)), None)

    def with_(self, treatment: Treatment | None) -> Self:
        """Put a treatment in its place, instead of any other of its kind."""
        if treatment is None:
            return self
        others = self.without(type(treatment))
        ordered = sorted([*others, treatment], key=lambda own: TREATMENTS.index(type(own)))
        return replace(self, treatments=tuple(ordered))

    def without(self, kind: type[Treatment]) -> Self:
        return self.keeping(lambda own: type(own) is not kind)

    def keeping(self, wanted: Callable[[Treatment], bool]) -> Self:
        return replace(self, treatments=tuple(filter(wanted, self)))

    def of_nodes(self, nodes: Ints | slice) -> Self:
        return type(self)(self.asked.of_nodes(nodes), tuple(own.of_nodes(nodes) for own in self))

    # Finding the treatments

    def refitted(self, record: Record, seeks_events: bool = True) -> Self:
        """Carry the choices over to other data, and treat any event that is new in those."""
        pipeline = replace(self, asked=record.pipeline.asked, treatments=())
        for kind in TREATMENTS:
            seen, kept = record.under(pipeline), self.get(kind)
            is_switched = _is_switched(kind, record.options)
            if kept and not is_switched:
                pipeline = pipeline.with_(kept.refit(seen))
            elif (is_switched or (kind.is_event and seeks_events)) and _is_sought(kind, seen):
                pipeline = pipeline.with_(seen.decision(kind).value)
        return pipeline.settled(record)

    def carried_on(self, whole: Record, recent: Record | None) -> Self:
        """Return the pipeline for a record that has grown. Its `recent` steps are enough to read,
        unless they hold something new.
        """
        kept = replace(self, asked=whole.pipeline.asked)
        if not all(own.is_kept_whole for own in kept):
            return kept.refitted(whole)
        if recent is not None and not kept.refitted(recent).new_beside(kept):
            return kept
        refitted = kept.refitted(whole)
        return refitted if refitted.new_beside(kept) else kept

    def new_beside(self, earlier: Self) -> list[Treatment]:
        """Return the treatments that have met something which the earlier ones had not."""
        met = {type(own): own.events for own in earlier}
        return [own for own in self if own.events - met.get(type(own), set())]

    def settled(self, record: Record) -> Self:
        """Let each treatment find its final numbers, in the order in which they are applied."""
        pipeline, record = self, replace(record, on_one_clock=self.needs_one_clock)
        for own in self._on_values:
            others = pipeline.without(type(own))
            pipeline = pipeline.with_(own.settled(record.under(others)))
        pipeline = pipeline.keeping(lambda own: not own.on_signal or own.differenced is not None)
        for own in self._on_signal:
            pipeline = pipeline.with_(own.settled(record.under(pipeline)))
        return pipeline

    # Applying them

    @cached_property
    def transform(self) -> Transform:
        """Return the logarithms and differences: those asked for, and those found."""
        found = [own.differenced for own in (self.asked, *self) if own.differenced is not None]
        return replace(self.asked, differenced=np.any(found, axis=0) if found else None)

    @property
    def halo(self) -> tuple[int, int]:
        before, after = np.sum([(self.transform.differences, 0), *(own.halo for own in self)], 0)
        return int(before), int(after)

    @property
    def needs_one_clock(self) -> bool:
        return any(own.needs_one_clock for own in self)

    @property
    def of_values(self) -> Self:
        """Return the part that changes the values, which curves in the basis do not."""
        acting = self.keeping(lambda own: type(own).apply is not Treatment.apply)
        return replace(acting, asked=self.transform)

    @property
    def changes_values(self) -> bool:
        """Say whether more is done to the values than to make `na_values` missing."""
        return bool(self.asked.is_asked or self.transform.differences or self.of_values.treatments)

    def apply(self, raw: np.ndarray, steps: Steps) -> Floats:
        """Return a (step, node) block as it is fitted, but for its trend and cycles."""
        return self.signal(self.repaired(self.asked.levels(raw), steps), steps)

    def repaired(self, levels: Floats, steps: Steps, causally: bool = False) -> Floats:
        for own in self._on_values:
            levels = (own.apply_causally if causally else own.apply)(levels, steps)
        return levels

    def revised(self, levels: Floats, steps: Steps, causally: bool) -> Floats:
        """Return new data's levels as they are known one step later, or else in hindsight."""
        for own in self._on_values:
            levels = (own.one_step_later if causally else own.in_hindsight)(levels, steps)
        return levels

    def signal(self, levels: Floats, steps: Steps, revised: Floats | None = None) -> Floats:
        """Difference repaired levels, and go on from there.

        For a prediction, `revised` has the levels as they are known one step later.
        """
        signal = levels
        if self.transform.differences:
            signal = self.transform.signal(
                levels, steps.before(levels if revised is None else revised)
            )
        for own in self._on_signal:
            signal = (own.apply if revised is None else own.apply_causally)(signal, steps)
        return signal

    def invert(self, signal: Floats, positions: Ints) -> Floats:
        """Undo the treatments of a predicted signal. `transform` then undoes the rest."""
        for own in reversed(self._on_signal):
            signal = own.invert(signal, positions)
        return signal

    def apply_to_drivers(self, drivers: Floats, runs: Ints) -> Floats:
        for own in self:
            drivers = own.apply_to_drivers(drivers, runs)
        return drivers

    def level_tolerances(self, model: xr.Dataset) -> Floats | None:
        """Return each node's strictest, or None if no treatment lets a level move."""
        tolerances = np.full(model.sizes["node"], np.nan)
        for own in self:
            tolerances = np.fmin(tolerances, own.level_tolerances(model))
        return None if np.isnan(tolerances).all() else tolerances

    def in_basis(self, basis: Basis) -> Basis:
        for own in self:
            basis = own.in_basis(basis)
        return basis

    @property
    def _on_values(self) -> list[Treatment]:
        return [own for own in self if not own.on_signal]

    @property
    def _on_signal(self) -> list[Treatment]:
        return [own for own in self if own.on_signal]

    # Keeping them

    def stored_in(self, model: xr.Dataset) -> xr.Dataset:
        if (flags := self.transform.differenced) is not None:
            about = "whether the node was differenced unasked, as a random walk or a counter"
            model = model.assign(differenced=("node", flags, {"long_name": about}))
        for own in self:
            variables, attrs = own.store()
            version = max(model.attrs["format_version"], own.result_format)
            model = model.assign(variables).assign_attrs(attrs, format_version=version)
        return model

    @classmethod
    def load(cls, model: xr.Dataset, asked: Transform) -> Self:
        return cls(asked, tuple(filter(None, (kind.load(model) for kind in TREATMENTS))))

    def announce_new(self, earlier: Self, names: Names) -> None:
        """Name the events that an earlier model, whose choices are kept, had not met."""
        new = (own for own in self.new_beside(earlier) if own.is_event)
        if events := [own.name for own in new if own.describe(names).note]:
            warn(
                f"These data have {listing(events)} that the model whose choices are kept had not "
                "met. They are treated as in a fresh fit, and its other choices stand.",
                ChoiceWarning,
            )

    def announce(self, names: Names, options: FitOptions) -> None:
        """Tell the user what was done, unless it is just what they asked for."""
        for own in self:
            was_asked_for = own.category is ChoiceWarning and _is_switched(type(own), options)
            if not was_asked_for and (note := own.describe(names).note):
                warn(note, own.category)


def rival_pipelines(record: Record) -> list[tuple[Pipeline, Log]]:
    """Return the pipeline that the series call for, and any others that are worth a trial."""
    rivals = [(record.pipeline, Log())]
    for kind in (kind for kind in TREATMENTS if _is_sought(kind, record)):
        decided = [(own, log, record.under(own).decision(kind)) for own, log in rivals]
        rivals = [
            (pipeline.with_(answer), Log(log | {kind.name: decision}))
            for pipeline, log, decision in decided
            for answer in (decision.value, *decision.rivals)
        ]
    return [(pipeline.settled(record), log) for pipeline, log in rivals]


def _is_switched(kind: type[Treatment], options: FitOptions) -> bool:
    """Say whether the user turned the treatment on or off."""
    return isinstance(getattr(options, kind.option), bool | np.bool_)


def _is_sought(kind: type[Treatment], record: Record) -> bool:
    """Only the refined method treats the series unasked."""
    if kind.between_runs and record.run_count == 1:
        return False
    is_asked_for = kind.between_runs and _is_switched(kind, record.options)
    return is_asked_for or record.options.algorithm == "refined"
