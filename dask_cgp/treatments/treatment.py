"""What every treatment of the series can do. `pipeline.py` puts them in order."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.errors import ChoiceWarning, FitWarning
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.preprocessing import Basis

if TYPE_CHECKING:
    from dask_cgp.treatments.whole_record import Record

Value = TypeVar("Value", covariant=True)
Variables = dict[str, tuple[Any, ...]]  # for a model, as (dimensions, values)
Names = Callable[[Any], list[Any]]  # from flags of nodes to their labels


@dataclass(frozen=True)
class Decision(Generic[Value]):
    """One choice's answer, and why."""

    choice: str  # as `dask_cgp.choices` lists it
    value: Value
    evidence: str  # the rule, and what the scores are
    tried: Mapping[str, float] = field(default_factory=dict)  # each rival's score
    variables: Variables = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    rivals: tuple[Value, ...] = ()  # other answers, which held-out steps should try


class Log(dict[str, Decision[Any]]):
    """The decisions so far, by choice."""

    def note(self, decision: Decision[Value]) -> Value:
        self[decision.choice] = decision
        return decision.value


@dataclass(frozen=True)
class Steps:
    """Where each row of a (step, node) block lies in time."""

    follows: Flags  # whether it comes right after the row before, with no gap or new run between
    positions: Ints  # on the clock of the trend and the cycles
    runs: Ints  # the number of its run, which a gap does not end
    first: int = 0  # the first row's place in the whole series

    @classmethod
    def within(cls, stretches: Ints, positions: Ints) -> Self:
        """Return the steps of a window, given the `[start, stop)` of each one's stretch."""
        follows = np.arange(len(stretches)) > stretches[:, 0].clip(0)
        return cls(follows, positions, np.cumsum(~follows) - 1)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def depths(self) -> Ints:
        """Count the rows that lead up to each, with no gap or new run between."""
        rows = np.arange(len(self))
        return rows - np.maximum.accumulate(np.where(self.follows, 0, rows))

    def between(self, start: int, stop: int | None = None) -> Self:
        rows = slice(start, stop)
        own = self.follows[rows], self.positions[rows], self.runs[rows]
        return type(self)(*own, self.first + start)

    def before(self, values: Floats, at_start: float = np.nan) -> Floats:
        """Return the values one step earlier."""
        earlier = np.roll(values, 1, axis=0)
        earlier[~self.follows] = earlier[:1] = at_start
        return earlier

    def changes(self, values: Floats) -> Floats:
        """Return the change from each row to the next, and NaN across a gap or between runs."""
        changes = np.diff(values, axis=0)
        changes[~self.follows[1:]] = np.nan
        return changes

    def apart(self, values: Floats) -> Floats:
        """Put a missing row at each gap and between runs, so that no lag crosses those."""
        breaks = np.flatnonzero(~self.follows[1:]) + 1
        return np.insert(values, breaks, np.nan, axis=0) if len(breaks) else values


class Description(NamedTuple):
    """What the user is told of a treatment. The texts are empty if it did nothing."""

    value: Any  # for `dask_cgp.choices`
    summary: str = ""
    note: str = ""  # the fit's warning, with the way to switch it off


@dataclass(frozen=True)
class Treatment:
    """One thing that is done to the series before a fit. The defaults do nothing.

    A subclass's fields hold what was found. Those that are arrays have a row for each node.
    """

    name: ClassVar[str]  # in `dask_cgp.choices`
    heading: ClassVar[str]  # in the summary
    option: ClassVar[str]  # of `fit`, which overrules it
    absent: ClassVar[Any] = ()  # its value in `dask_cgp.choices` where it is not taken
    category: ClassVar[type[FitWarning]] = ChoiceWarning
    # It acts on the signal, which has been differenced, and not on the values before that.
    on_signal: ClassVar[bool] = False
    # It can set in at any time, so new data are searched for it even if the model had none.
    is_event: ClassVar[bool] = False
    # It concerns separate runs, and any method takes it on request.
    between_runs: ClassVar[bool] = False
    # The fields that a model keeps, each with its variable's name and description.
    variables: ClassVar[dict[str, tuple[str, str]]] = {}
    # The first result format that has it. A release that knows none so new refuses the model.
    result_format: ClassVar[int]

    # Finding it

    @classmethod
    def detect(cls, record: "Record") -> "Decision[Treatment | None]":
        """Decide whether the series need it. The record has been through those before it."""
        raise NotImplementedError

    @classmethod
    def declined(cls, evidence: str, tried: Mapping[str, float] | None = None) -> Decision[None]:
        return Decision(cls.name, None, evidence, tried or {})

    def refit(self, record: "Record") -> "Treatment | None":
        """Keep the choice for other data, and find there whatever has units or dates."""
        return self

    def settled(self, record: "Record") -> Self:
        """Find its numbers anew once all other treatments are known, if they depend on those."""
        return self

    @property
    def nodes(self) -> Flags | None:
        """Flag the nodes that it was chosen for; None if it was for all alike."""
        return None

    @property
    def events(self) -> set[Hashable]:
        """Return what it has met, so that something new can be told from that."""
        return {self.name} if self.nodes is None else {*np.flatnonzero(self.nodes).tolist()}

    def of_nodes(self, nodes: Ints | slice) -> Self:
        own = {part.name: getattr(self, part.name) for part in fields(self)}
        by_node = {n: v[nodes] for n, v in own.items() if isinstance(v, np.ndarray | csr_array)}
        return replace(self, **by_node)

    # Applying it

    @property
    def halo(self) -> tuple[int, int]:
        """Return how many steps before and after a step `apply` looks at."""
        return 0, 0

    @property
    def memory(self) -> int:
        """Return how many earlier steps the two causal methods look at."""
        return self.halo[0]

    def apply(self, values: Floats, steps: Steps) -> Floats:
        """Treat a (step, node) block for a fit. The given array is left as it is."""
        return values

    def apply_causally(self, values: Floats, steps: Steps) -> Floats:
        """Treat new data for a prediction, where no step may depend on a later one."""
        return self.apply(values, steps)

    def one_step_later(self, values: Floats, steps: Steps) -> Floats:
        """Revise what `apply_causally` gave, as far as the step after each allows."""
        return values

    def in_hindsight(self, values: Floats, steps: Steps) -> Floats:
        """Revise what `apply_causally` gave, for a question about steps that are all past."""
        return self.one_step_later(values, steps)

    def invert(self, signal: Floats, positions: Ints) -> Floats:
        """Add back to a predicted signal what `apply_causally` takes off at these positions."""
        return signal

    def apply_to_drivers(self, drivers: Floats, runs: Ints) -> Floats:
        """Do as much to the (step, driver) outside drivers, given each step's run."""
        return drivers

    def in_basis(self, basis: Basis) -> Basis:
        """Add any curves that are fitted with the trend, which costs no pass of their own."""
        return basis

    @property
    def differenced(self) -> Flags | None:
        """Flag the nodes whose differences it needs."""
        return None

    @property
    def needs_one_clock(self) -> bool:
        """Say whether separate runs must keep their places in time, and not each start at 0."""
        return False

    def level_tolerances(self, model: xr.Dataset) -> Floats | float:
        """Return, by node, how far chance takes new data from a level that must be followed.

        It is NaN where the level is fixed for good, and infinite where it is for each run.
        """
        return np.nan

    # Keeping it

    @property
    def is_kept_whole(self) -> bool:
        """Say whether `apply` has all that it needs, which after `load` it may not."""
        return True

    @classmethod
    def stored_names(cls) -> list[str]:
        return [name for name, _ in cls.variables.values()]

    def store(self) -> tuple[Variables, dict[str, Any]]:
        """Return the variables and the attributes of a model that `load` reads."""
        variables: Variables = {
            name: ("node", getattr(self, part), {"long_name": description})
            for part, (name, description) in self.variables.items()
        }
        return variables, {}

    @classmethod
    def load(cls, model: xr.Dataset) -> Self | None:
        names = {part: name for part, (name, _) in cls.variables.items()}
        if not all(name in model.data_vars for name in names.values()):
            return None
        return cls(**{part: model[name].values for part, name in names.items()})

    def describe(self, names: Names) -> Description:
        raise NotImplementedError
