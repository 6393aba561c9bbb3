"""What a fit chose, free of the data's units and length. Only this file stores and reads that."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
import xarray as xr

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.interface import noise_level
from dask_cgp.model import dynamics_of
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.levels import Jumps, Profile
from dask_cgp.numerics.transforms import Transform
from dask_cgp.options import is_auto
from dask_cgp.prepare.passes import USUAL_LAGS

Value = TypeVar("Value")
Variables = dict[str, tuple[str, Any]]  # for a model, as (dimension, values)
ALL_SETTLED = "transform settles it for every node"


@dataclass(frozen=True)
class GraphForm:
    """The method's own filters: for the refined method, polynomials in the graph."""

    order: int
    # If the order was chosen: that of the first pilot, which the next refines.
    pilot_order: int = 0


@dataclass(frozen=True)
class FreeForm:
    """The graph beside each node's own lags, edges with a delay, and common factors."""


@dataclass(frozen=True)
class Decision(Generic[Value]):
    """One choice's answer, and why."""

    choice: str  # as `dask_cgp.choices` lists it
    value: Value
    evidence: str  # the rule, and what the scores are
    tried: Mapping[str, float] = field(default_factory=dict)  # each rival's score
    variables: Variables = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)


class Log(dict[str, Decision[Any]]):
    """The decisions so far, by choice."""

    def note(self, decision: Decision[Value]) -> Value:
        self[decision.choice] = decision
        return decision.value


@dataclass(frozen=True)
class Choices:
    """Arrays cover every input node. The defaults are those of a method that treats nothing."""

    despiked: Flags | None = None  # the nodes whose lone wild readings are replaced
    differenced: Flags | None = None
    counters: Flags | None = None  # those of them that only rise, but for resets
    run_levels: bool = False
    seasons: tuple[float, ...] = ()  # the periods that were found, in steps
    # These two say when things happened in the data, so `placed_on` finds them anew in others.
    profile: Profile | None = None
    jumps: Jumps | None = None
    has_jumps: bool = False  # whether they are looked for
    own_orders: Ints | None = None  # the own lags that each node's tests hold fixed
    longest_own_lag: int = 1  # that the model may have
    longest_delay: int = 1
    depth: int = 1  # the lags of the problem in which edges are looked for
    fewest_lags: int = 1  # that the depth may be cut to where the steps are few
    factors: int = 0
    form: GraphForm | FreeForm = GraphForm(1)
    concavity: float = 0.0
    strength: float | None = None  # lambda1 in standard errors; None if an option sets it
    # Release c1a6567 stored only lambda1, so its strength is in units of one over root steps.
    strength_follows_noise: bool = True
    row_scales: Floats | None = None  # each node's lambda1 over that, unless left to its noise
    log: Log = field(default_factory=Log)
    carried: bool = False  # from another model

    @property
    def order(self) -> int:
        return self.form.order if isinstance(self.form, GraphForm) else 1

    def walks(self, nodes: int) -> Flags:
        """Flag the nodes that are differenced, and are no counters."""
        walks = np.zeros(nodes, bool) if self.differenced is None else self.differenced
        return walks if self.counters is None else walks & ~self.counters

    def transform(self, asked: Transform) -> Transform:
        """Return the differences that were asked for and those that were chosen."""
        return replace(asked, random_walks=self.differenced, counters=self.counters)

    def lambda1(self, problem: LaggedProblem, strength: float) -> float:
        """Return the penalty of a strength, rounded so that the order of sums does not show."""
        unit = noise_level(problem) if self.strength_follows_noise else problem.steps**-0.5
        return float(f"{strength * unit:.9g}")

    def of_nodes(self, places: Ints) -> Self:
        by_node = {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        changes: dict[str, Any] = {name: own[places] for name, own in by_node.items()}
        return replace(self, **changes)

    @classmethod
    def of_model(cls, model: xr.Dataset) -> Self:
        attrs, search = model.attrs, model.attrs.get("search", {})
        limits, differenced, counters, own_orders = (
            model[name].values if name in model else None
            for name in ("spike_limit", "differenced", "counter", "own_order")
        )
        choices = cls(
            despiked=None if limits is None else np.isfinite(limits),
            differenced=differenced,
            counters=counters,
            run_levels=bool(attrs.get("run_levels")),
            profile=Profile(**attrs["calendar"]) if "calendar" in attrs else None,
            has_jumps="jumps" in model,
            seasons=tuple(attrs.get("seasons", ())),
            own_orders=own_orders,
            longest_own_lag=search.get("own_order", 1),
            longest_delay=search.get("longest_delay", 1),
            depth=search.get("lags", attrs["lags"]),
            fewest_lags=dynamics_of(model).lags,
            factors=search.get("factors", 0),
            form=GraphForm(
                search.get("order", attrs["lags"]), min(search.get("pilot") or 0, USUAL_LAGS)
            ),
            concavity=attrs.get("concavity", 0.0),
            carried=True,
        )
        if attrs.get("form") == "free":
            choices = replace(choices, form=FreeForm())
        options = attrs.get("options", {})
        if not (
            is_auto(options.get("lambda1")) and options["density"] is None and attrs["lambda1"]
        ):
            return choices
        if attrs["method"] != "refined":
            scales = np.nan_to_num(model["penalty"].values / attrs["lambda1"], nan=1.0)
            choices = replace(choices, row_scales=scales)
        if (strength := attrs.get("choices", {}).get("strength")) is not None:
            return replace(choices, strength=strength)
        strength = attrs["lambda1"] * attrs["steps"] ** 0.5
        return replace(choices, strength=strength, strength_follows_noise=False)

    def as_attrs(self, where: str | None) -> dict[str, Any]:
        """Return the attrs that `of_model` and the functions below read."""
        log = self.log
        record = {
            "strength": self.strength if self.strength_follows_noise else None,
            "where": where,
            "like": self.carried,
            "log": {
                name: {
                    "evidence": d.evidence,
                    "tried": [[r, _short(s)] for r, s in d.tried.items()],
                }
                for name, d in log.items()
            },
        }
        attrs = {"choices": record} | {n: own for d in log.values() for n, own in d.attrs.items()}
        attrs |= {"run_levels": True} if self.run_levels else {}
        if self.profile:
            attrs["calendar"] = {
                n: np.asarray(own).tolist() for n, own in vars(self.profile).items()
            }
        if self.own_orders is None:
            return attrs | ({"seasons": list(self.seasons)} if self.seasons else {})
        graph = self.form if isinstance(self.form, GraphForm) else None
        search = {
            "order": self.order,
            "lags": self.depth,
            "longest_delay": self.longest_delay,
            "own_order": self.longest_own_lag,
            "factors": self.factors,
            "pilot": graph and graph.pilot_order,
        }
        form = "graph" if graph else "free"
        return attrs | {"form": form, "seasons": list(self.seasons), "search": search}

    def as_variables(
        self, problem: LaggedProblem, nodes: int, spike_limits: Floats | None, replaced: Ints | None
    ) -> Variables:
        """Return the variables that `of_model` reads, and those of the log, in the data's units."""
        jumping = self.jumps.nodes if self.jumps else np.empty(0, int)
        by_node = {
            "differenced": self.differenced,
            "counter": self.counters,
            "jumps": np.bincount(jumping, minlength=nodes) if self.has_jumps else None,
            "spike_limit": spike_limits,
            "despiked": replaced,
            "own_order": self.own_orders,
        }
        variables: Variables = {n: ("node", own) for n, own in by_node.items() if own is not None}
        for decision in self.log.values():
            variables |= decision.variables
        if strengths := variables.pop("tried_strength", None):
            variables["tried_lambda1"] = "try1", [self.lambda1(problem, s) for s in strengths[1]]
        return variables


def records_its_choices(model: xr.Dataset) -> bool:
    """A refined model of result format 1 does not: all that it chose can be given as options."""
    return model.attrs["method"] != "refined" or "search" in model.attrs


def where_rule(model: xr.Dataset) -> str | None:
    """Return the rule by which the model's steps were picked, if there was one."""
    return model.attrs.get("choices", {}).get("where")


def reasons(model: xr.Dataset, choice: str) -> tuple[dict[str, float], str]:
    """Return the rivals of a choice with their scores, and the evidence in words."""
    if "choices" not in model.attrs:
        return {}, "not recorded by the release that fitted this model; fit it again to see"
    if entry := model.attrs["choices"]["log"].get(choice):
        tried = dict(entry["tried"])
        if choice == "lambda1":  # The search went by strengths, which users do not see.
            rivals = (f"{value:.4g}" for value in model["tried_lambda1"].values)
            tried = dict(zip(rivals, tried.values(), strict=True))
        return tried, entry["evidence"]
    if model.attrs["choices"]["like"]:
        return {}, "kept from the model that this one was fitted like"
    return {}, "the other options and choices left no rival"


def _short(score: float) -> float:
    """Keep the digits that the route and the number of workers cannot change."""
    return float(f"{np.nan_to_num(score):.6g}")
