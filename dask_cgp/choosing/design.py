"""Turn choices into the regression that is solved, and the one that its edges are tested on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_cgp.choosing.choices import Choices, FreeForm
from dask_cgp.choosing.reach import given_order, longest_named
from dask_cgp.domains import LONGEST_LAG, is_auto
from dask_cgp.engine.problem import Splitter, Timeline
from dask_cgp.engine.routes import MANY_ROWS, are_worth_a_pass
from dask_cgp.errors import InputError
from dask_cgp.estimators.interface import Request, Search, Terms
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.options import FitOptions
from dask_cgp.prepare.constraints import LabelledConstraints
from dask_cgp.prepare.passes import FreeLags, Passes, Prepared
from dask_cgp.treatments.pipeline import Pipeline
from dask_cgp.treatments.treatment import Variables


@dataclass(frozen=True)
class ModelDesign:
    prepared: Prepared  # the problem to solve, and what was done to each node for it
    request: Request  # with no penalty yet
    search: Search | None = None  # where the refined method tests its edges
    variables: Variables = field(default_factory=dict)  # what the model is to record of all this
    pipeline: Pipeline = field(default_factory=Pipeline)


def build_design(passes: Passes, known: LabelledConstraints, choices: Choices) -> ModelDesign:
    """Read the series as the choices say, unless the last pass did just that."""
    if passes.options.algorithm != "refined":
        prepared = passes.prepare(choices.pipeline, choices.order)
        return ModelDesign(prepared, request_for(passes.options, known, prepared))
    deep = deep_problem(passes, choices)
    search, request = search_in(deep, passes, choices), request_for(passes.options, known, deep)
    if isinstance(choices.form, FreeForm):
        prepared = replace(deep, problem=search.problem)
        return ModelDesign(prepared, replace(request, fits=search.fitted), search)
    # The graph process can also predict the first steps of each run, which the long lags used up.
    lost = (deep.problem.lags - choices.order) * len(passes.panel.series.runs)
    if not are_worth_a_pass(lost, deep.problem.steps, deep.problem.nodes):
        return ModelDesign(deep.up_to(choices.order), request, search)
    shallow = passes.prepare(
        choices.pipeline, choices.order, stay_wide=deep.attrs["route"] == "wide"
    )
    return ModelDesign(shallow, request, search)


def request_for(
    options: FitOptions, known: LabelledConstraints, prepared: Prepared, quiet: bool = False
) -> Request:
    constraints = known.by_position(prepared.up_to(1), quiet)
    # A `tol` below the default asks for the exact optimum, however many the rows are.
    is_usual = options.algorithm == "refined" and options.tol >= FitOptions.tol
    in_sweeps = is_usual and prepared.problem.nodes > MANY_ROWS
    return Request(options.for_estimators(), constraints, in_sweeps=in_sweeps)


def deep_problem(passes: Passes, choices: Choices, split: Splitter = Timeline.whole) -> Prepared:
    """Return the problem with all the lags at which terms are looked for."""
    asked = given_order(passes.options, choices) or 1, longest_named(passes.options)
    free = FreeLags(choices.order, max(*asked, choices.fewest_lags))
    return passes.prepare(choices.pipeline, choices.depth, split, free)


def search_in(
    deep: Prepared, passes: Passes, choices: Choices, factors: Floats | None = None
) -> Search:
    """The tests' factors are the leading components, unless their weights are given."""
    problem, count = deep.problem, min(choices.factors, deep.problem.nodes - 1)
    if count < choices.factors and not is_auto(passes.options.factors):
        raise InputError(
            f"factors={choices.factors} needs more nodes than that; {problem.nodes} are used."
        )
    terms = terms_of(passes, replace(choices, factors=count), deep.nodes.used)
    tested, fitted = (own.up_to(problem.lags) for own in terms)
    factors = deep.components(count) if factors is None else factors
    tested = replace(tested, factors=len(factors))
    return Search(problem.with_sources(factors, tested.delays), tested, fitted, deep.runs)


def terms_of(passes: Passes, choices: Choices, nodes: Ints | slice) -> tuple[Terms, Terms]:
    """Return the terms that the tests allow for, and those that the model may have.

    The tests look as far back as the choices say. The model also stops at any `lags` given.
    """
    assert choices.own_orders is not None
    options, order = passes.options, given_order(passes.options, choices)
    own_reach, own_lags = _automatic_and_named(options.own_lags, order)
    delay_reach, delays = _automatic_and_named(options.max_delay, order)
    longest = choices.longest_delay if leaves_lags_open(options.max_delay) else 1
    has_drivers = passes.panel.inputs is not None
    driver_lags = (order or choices.longest_delay) if has_drivers else 0
    tested = Terms(
        own_orders=choices.own_orders[nodes],
        own_lags=own_lags,
        delays=tuple(sorted({*range(1, longest + 1), *delays})),
        factors=choices.factors,
        input_lags=max(driver_lags, choices.longest_delay) if has_drivers else 0,
    )
    fitted = replace(
        tested.with_own_orders_up_to(min(own_reach, choices.longest_own_lag)),
        delays=tuple(sorted({*range(1, min(longest, delay_reach) + 1), *delays})),
        own_delays=leaves_lags_open(options.own_lags),
        input_lags=driver_lags,
    )
    return tested, fitted


def leaves_lags_open(asked: Any) -> bool:
    """Say whether `own_lags` or `max_delay` leaves room for automatic lags. A list adds to them."""
    return is_auto(asked) or np.ndim(asked) > 0


def _automatic_and_named(asked: Any, order: int | None) -> tuple[int, tuple[int, ...]]:
    """Return how far the automatic lags may go, and the lags that were asked for."""
    if is_auto(asked):
        return order or LONGEST_LAG, ()
    if np.ndim(asked):
        return min(order or LONGEST_LAG, int(np.max(asked, initial=1))), tuple(map(int, asked))
    return 1, tuple(range(1, int(asked) + 1))
