"""What a fit chose, and how a model records that."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.interface import noise_level
from dask_cgp.model import dynamics_of
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.prepare.passes import USUAL_LAGS
from dask_cgp.stored import StoredModel
from dask_cgp.treatments.pipeline import Pipeline
from dask_cgp.treatments.treatment import Log, Variables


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
class Choices:
    """Arrays cover every input node. The defaults are those of a method that treats nothing."""

    pipeline: Pipeline = field(default_factory=Pipeline)  # It alone has units and dates.
    own_orders: Ints | None = None  # the own lags that each node's tests hold fixed
    longest_own_lag: int = 1  # that the model may have
    longest_delay: int = 1
    depth: int = 1  # the lags of the problem in which edges are looked for
    fewest_lags: int = 1  # that the depth may be cut to where the steps are few
    factors: int = 0
    form: GraphForm | FreeForm = GraphForm(1)
    concavity: float = 0.0
    strength: float | None = None  # lambda1 in standard errors; None if an option sets it
    strength_follows_noise: bool = True  # see `StoredModel.strength`
    row_scales: Floats | None = None  # each node's lambda1 over that, unless left to its noise
    log: Log = field(default_factory=Log)
    carried: bool = False  # from another model

    @property
    def order(self) -> int:
        return self.form.order if isinstance(self.form, GraphForm) else 1

    @property
    def differenced_count(self) -> int:
        """Count the nodes that are differenced unasked."""
        flags = self.pipeline.transform.differenced
        return 0 if flags is None else int(flags.sum())

    def lambda1(self, problem: LaggedProblem, strength: float) -> float:
        """Return the penalty of a strength, rounded so that the order of sums does not show."""
        unit = noise_level(problem) if self.strength_follows_noise else problem.steps**-0.5
        return float(f"{strength * unit:.9g}")

    def of_nodes(self, places: Ints) -> Self:
        by_node = {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        changes: dict[str, Any] = {name: own[places] for name, own in by_node.items()}
        return replace(self, pipeline=self.pipeline.of_nodes(places), **changes)

    @classmethod
    def of_model(cls, model: xr.Dataset) -> Self:
        stored, attrs = StoredModel(model), model.attrs
        reach, (strength, follows_noise), scales = stored.reach, stored.strength, None
        graph = GraphForm(reach.order, min(reach.pilot or 0, USUAL_LAGS))
        if strength is not None and attrs["method"] != "refined":
            scales = np.nan_to_num(model["penalty"].values / attrs["lambda1"], nan=1.0)
        return cls(
            pipeline=stored.pipeline,
            own_orders=stored.own_orders,
            longest_own_lag=reach.own_order,
            longest_delay=reach.longest_delay,
            depth=reach.lags,
            fewest_lags=dynamics_of(model).lags,
            factors=reach.factors,
            form=FreeForm() if attrs.get("form") == "free" else graph,
            concavity=attrs.get("concavity", 0.0),
            strength=strength,
            strength_follows_noise=follows_noise,
            row_scales=scales,
            carried=True,
        )

    def as_attrs(self, where: str | None) -> dict[str, Any]:
        """Return the attrs that `StoredModel` reads. The pipeline adds its own."""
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
        if self.own_orders is None:
            return attrs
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
        return attrs | {"form": form, "seasons": [], "search": search}

    def as_variables(self, problem: LaggedProblem) -> Variables:
        """Return the variables that `of_model` reads, and those of the log, in the data's units."""
        variables: Variables = {}
        if self.own_orders is not None:
            variables["own_order"] = "node", self.own_orders
        for decision in self.log.values():
            variables |= decision.variables
        if strengths := variables.pop("tried_strength", None):
            variables["tried_lambda1"] = "try1", [self.lambda1(problem, s) for s in strengths[1]]
        return variables


def reasons(model: xr.Dataset, choice: str) -> tuple[dict[str, float], str]:
    """Return the rivals of a choice with their scores, and the evidence in words."""
    if (stored := StoredModel(model)).log is None:
        return {}, "not recorded by the release that fitted this model; fit it again to see"
    if entry := stored.log.get(choice):
        tried = dict(entry["tried"])
        if choice == "lambda1":  # The search went by strengths, which users do not see.
            rivals = (f"{value:.4g}" for value in model["tried_lambda1"].values)
            tried = dict(zip(rivals, tried.values(), strict=True))
        return tried, entry["evidence"]
    if stored.was_carried:
        return {}, "kept from the model that this one was fitted like"
    return {}, "the other options and choices left no rival"


def _short(score: float) -> float:
    """Keep the digits that the route and the number of workers cannot change."""
    return float(f"{np.nan_to_num(score):.6g}")
