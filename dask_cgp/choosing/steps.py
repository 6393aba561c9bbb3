"""Make every choice that the options leave open, in order. Each sees the ones before it."""

from dataclasses import replace

from dask_cgp.choosing.choices import Choices, FreeForm, GraphForm
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.design import terms_of
from dask_cgp.choosing.factors import choose_factors, most_factors
from dask_cgp.choosing.form import choose_form, why_free
from dask_cgp.choosing.lag_order import choose_graph_order, choose_order
from dask_cgp.choosing.own_lags import choose_longest_own_lag, choose_own_orders
from dask_cgp.choosing.penalty import choose_concavity, with_penalty
from dask_cgp.choosing.reach import choose_longest_delay, given_order, largest_shape
from dask_cgp.choosing.rival_treatments import better_treatment
from dask_cgp.choosing.sums import warn_of_sums
from dask_cgp.domains import LONGEST_LAG, is_auto
from dask_cgp.engine.routes import Shape, choose_route
from dask_cgp.engine.workers import Workers
from dask_cgp.errors import warn
from dask_cgp.estimators.interface import Estimate
from dask_cgp.estimators.methods import METHODS
from dask_cgp.prepare.constraints import LabelledConstraints
from dask_cgp.prepare.node_transforms import check_named_nodes
from dask_cgp.prepare.passes import Passes
from dask_cgp.treatments.pipeline import rival_pipelines
from dask_cgp.treatments.treatment import Log


def choose(passes: Passes, known: LabelledConstraints) -> tuple[Choices, Estimate | None]:
    """Return the choices, and any fit that was made on the way for the solver to start from."""
    options, workers = passes.options, Workers.at_hand()
    check_named_nodes(options, passes.panel.coords)
    largest = largest_shape(passes.panel, options, workers, known.candidates)
    if choose_route(largest, options, workers).holds_series:  # What cannot fit is refused unread.
        passes.hold()
    choices = Choices(form=GraphForm(largest.order or largest.lags))
    if options.algorithm == "refined":
        choices, contest = _treated(passes, known, choices, largest)
        choices = _with_form(contest, _with_free_terms(contest, choices))
        return with_penalty(contest.under(options.loss), choices)
    choices = replace(choices, pipeline=rival_pipelines(passes.record)[0][0])
    if is_auto(options.lags):
        form = choices.log.note(choose_order(Contest(passes, known, choices, options.loss)))
        choices = replace(choices, form=form)
    if not options.tunes_penalty:
        return choices, None
    return with_penalty(Contest(passes, known, choices, options.loss), choices)


def _treated(
    passes: Passes, known: LabelledConstraints, choices: Choices, largest: Shape
) -> tuple[Choices, Contest]:
    """Choose what is done to the series. Where differences are in doubt, held-out steps decide."""
    log, series = choices.log, passes.panel.series
    warn_of_sums(passes.record)
    choices = replace(
        choices,
        longest_own_lag=LONGEST_LAG,
        longest_delay=log.note(choose_longest_delay(series)),
        factors=most_factors(passes.options, series.nodes, series.steps),
        concavity=METHODS["refined"].shapes(passes.options)[0],
    )
    rivals = []
    for pipeline, decisions in rival_pipelines(passes.record):
        rival = replace(choices, pipeline=pipeline, log=Log(log | decisions))
        rival = replace(rival, own_orders=rival.log.note(choose_own_orders(passes, rival)))
        rival = _with_depth(passes, rival, largest)
        rivals.append((rival, Contest(passes, known, rival)))
    choices, contest = better_treatment(rivals)
    passes.keep_only(contest.prepared)
    return choices, contest


def _with_depth(passes: Passes, choices: Choices, largest: Shape) -> Choices:
    """Look as far back as the tests need and the workers have room for."""
    order = given_order(passes.options, choices) or choices.order
    depth = max(order, terms_of(passes, choices, slice(None))[0].lags)
    if depth > largest.lags:
        warn(
            f"The series remember {depth} steps, but these workers have room for "
            f"{largest.lags}. Own lags and delays stop there. Larger workers would mend that."
        )
    return replace(choices, form=GraphForm(order), depth=min(depth, largest.lags))


def _with_free_terms(contest: Contest, choices: Choices) -> Choices:
    """Choose the free form's terms. Those bound the tests too, whichever form is then taken."""
    passes, problem, log = contest.passes, contest.problem, choices.log
    fitted = terms_of(passes, choices, contest.prepared.nodes.used)[1].up_to(problem.lags)
    highest = GraphForm(min(choices.order, problem.lags))
    choices = replace(
        choices,
        form=FreeForm(),
        depth=problem.lags,
        longest_own_lag=int(fitted.own_orders.max()),
        factors=0 if is_auto(passes.options.factors) else choices.factors,
    )
    if contest.has_free_terms:
        choices = replace(choices, concavity=log.note(choose_concavity(contest, choices)))
        choices = replace(
            choices, longest_own_lag=log.note(choose_longest_own_lag(contest, choices))
        )
        contest.anchor_at(choices)
        # A factor could bring a barred source back, with false edges to cancel its other nodes.
        factors = log.note(choose_factors(contest.among_all_pairs(), choices))
        choices = replace(choices, factors=factors)
        contest.anchor_at(choices)
    return replace(choices, form=highest)


def _with_form(contest: Contest, choices: Choices) -> Choices:
    """The graph process has at most the order that the choices come with."""
    log = choices.log
    if reason := why_free(contest, choices):
        return replace(choices, form=log.note(reason))
    if is_auto(contest.passes.options.lags):
        choices = replace(choices, form=log.note(choose_graph_order(contest, choices.order)))
    if isinstance(form := log.note(choose_form(contest, choices)), FreeForm):
        log.pop("lags", None)
    return replace(choices, form=form)
