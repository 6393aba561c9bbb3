"""Score rival choices on held-out steps, and remember their trials.

Where rows are separate problems, a sample of them stands for all. The first trial of a form, its
anchor, screens each fold for their candidates, and a rival with a higher penalty or other factors
is fitted on those. One with a lower penalty needs more sources, and screens for itself. Other
factors that do better are tried again with screens too, since fewer sources to pick from flatter
them. A rival that has screened and won is the new anchor.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from dask_cgp.choosing.choices import Choices, FreeForm, GraphForm
from dask_cgp.choosing.cross_validation import (
    ENOUGH_ROWS,
    CrossValidation,
    Entry,
    Trial,
    blocked_folds,
    fold_count,
    structure_folds,
    train_test_parts,
)
from dask_cgp.choosing.design import deep_problem, request_for, search_in, terms_of
from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.estimators.interface import (
    Estimate,
    HeldSignal,
    Request,
    noise_level,
    sample_of_rows,
)
from dask_cgp.estimators.methods import concavities, method_of
from dask_cgp.estimators.refined import with_filters_refitted
from dask_cgp.keywords import Loss
from dask_cgp.numerics.arrays import Ints
from dask_cgp.prepare.constraints import LabelledConstraints
from dask_cgp.prepare.passes import Passes

# The best penalty's usual share of the universal threshold, for a lasso and at a concavity of 0.5.
# Searches start there, and other choices are compared there. The results of the paper's methods,
# which are kept as released, rest on both.
LASSO_SHARE, MCP_SHARE = 0.52, 0.72
# Among very many nodes it is raised until only so many sources pass it by chance in a row. At
# 100,000 nodes 25 did, and their noise decided the form.
CHANCE_EDGES = 10


def usual_strength(nodes: int, request: Request) -> float:
    """Return where the best lambda1 tends to be, in standard errors of a gradient."""
    universal = np.sqrt(2 * np.log(nodes + 1))  # Donoho and Johnstone (1994), Biometrika 81(3)
    sparing = -special.ndtri(min(CHANCE_EDGES / nodes, 1.0) / 2) / MCP_SHARE
    share = LASSO_SHARE + 2 * request.concavity * (MCP_SHARE - LASSO_SHARE)
    return float(max(universal, sparing) * share / request.options.l1_ratio)


def at_usual_penalty(problem: LaggedProblem, request: Request) -> Request:
    """Return the request with its method's first concavity, at the usual strength."""
    request = replace(request, concavity=concavities(request)[0], by_noise=True)
    return replace(request, lambda1=usual_strength(problem.nodes, request) * noise_level(problem))


class Contest:
    """The series under one treatment, cut into folds. Choices that share that treatment compete."""

    def __init__(
        self, passes: Passes, known: LabelledConstraints, choices: Choices, loss: Loss = "squared"
    ) -> None:
        """Later choices may have fewer lags and factors than these, and no more."""
        self.passes, self._known, self._first = passes, known, choices
        if choices.own_orders is None:
            self.prepared = passes.prepare(choices.pipeline, choices.order, blocked_folds)
        else:
            self.prepared = deep_problem(passes, choices, structure_folds)
        self.problem = self.prepared.problem
        options = replace(passes.options, loss=loss)
        self.request = request_for(options, known, self.prepared, quiet=True)
        self._validations: dict[GraphForm | FreeForm, CrossValidation] = {}
        self._pilots: dict[int, Estimate] = {}
        self._trials: dict[Any, Trial] = {}
        self._anchors: dict[GraphForm | FreeForm, Choices] = {}  # whose candidates serve a form

    def under(self, loss: Loss) -> Self:
        if loss == self.request.options.loss:
            return self
        return type(self)(self.passes, self._known, self._first, loss)

    def among_all_pairs(self) -> Self:
        """Return a contest in which no pair is barred, if every row is compared anyway."""
        if self.request.constraints.mask is None or len(self.rows) < self.problem.nodes:
            return self
        other = type(self)(self.passes, self._known, self._first, self.request.options.loss)
        other.request = replace(
            self.request, constraints=replace(self.request.constraints, mask=None)
        )
        return other

    @cached_property
    def free_problem(self) -> LaggedProblem:
        return search_in(self.prepared, self.passes, self._first).problem

    @cached_property
    def has_free_terms(self) -> bool:
        """Say whether the free form can have anything that a graph of order 1 has not."""
        fitted = terms_of(self.passes, self._first, self.prepared.nodes.used)[1]
        return fitted.up_to(self.problem.lags).lags > 1 or self._first.factors > 0

    @cached_property
    def rows(self) -> Ints:
        """Return the nodes that stand for all, where each row is a problem of its own."""
        # A sample can tip a near-tie, which is not worth risking to save under half the work.
        nodes = self.problem.nodes
        return sample_of_rows(self.free_problem, ENOUGH_ROWS if nodes > 2 * ENOUGH_ROWS else nodes)

    @cached_property
    def before_last_fold(self) -> LaggedProblem:
        return self.problem.of_parts(train_test_parts(self.problem.timeline)[-1][0])

    def pilot(self, form: GraphForm) -> Estimate:
        """Return a rough fit of the graph process that has not seen the last fold."""
        if form.order not in self._pilots:
            is_first = form.pilot_order in (0, form.order)
            start = None if is_first else self.pilot(GraphForm(form.pilot_order))
            problem = self.before_last_fold.up_to(form.order)
            request = replace(at_usual_penalty(problem, self.request), rough=True, start=start)
            keeps_graph = start is not None and request.in_sweeps
            fit = with_filters_refitted if keeps_graph else method_of(request).fit
            self._pilots[form.order] = fit(problem, request)
        return self._pilots[form.order]

    def has_pilot(self, choices: Choices) -> bool:
        """Say whether rivals refit only a sample of a pilot's rows, and not the whole graph."""
        options = self.request.options
        is_plain = options.method == "refined" and options.loss == "squared"
        return is_plain and isinstance(choices.form, GraphForm)

    def validation(self, choices: Choices) -> CrossValidation:
        if choices.form not in self._validations:
            problem = self.problem
            if isinstance(choices.form, FreeForm):
                problem = self.free_problem
            elif choices.order != problem.lags:
                problem = problem.up_to(choices.order)
            if isinstance(choices.form, FreeForm) or self.has_pilot(choices):
                validation = CrossValidation(problem, self.rows)
            else:
                validation = CrossValidation(
                    problem, None, fold_count(problem.nodes * problem.steps)
                )
            self._validations[choices.form] = validation
        return self._validations[choices.form]

    def strength(self, choices: Choices) -> float:
        """Return that of the choices or, until one is chosen, the usual one."""
        request = replace(self.request, concavity=choices.concavity)
        return choices.strength or usual_strength(self.problem.nodes, request)

    def reshaped(self, choices: Choices, concavity: float) -> Choices:
        """Change the concavity, and keep any strength as far from the usual one as it was."""
        usual = replace(choices, strength=None)
        other = replace(usual, concavity=concavity)
        if choices.strength is None:
            return other
        return replace(
            other, strength=choices.strength * (self.strength(other) / self.strength(usual))
        )

    def trial(self, choices: Choices, start: Trial | None = None) -> Trial:
        return self.trials([choices], start)[0]

    def trials(self, rivals: Sequence[Choices], start: Trial | None = None) -> list[Trial]:
        """Score rivals of one form side by side, on the anchor's candidates where those serve."""
        validation, new = self.validation(rivals[0]), {}
        for own in rivals:
            if self._key(own) in self._trials:
                continue
            anchor = self._anchors.get(own.form)
            if anchor and self.strength(own) < self.strength(anchor):
                # A lasso has one optimum, and may as well start near it. An MCP has many.
                self.screened(own, start if start or own.concavity else self._anchor_trial(own))
            elif not anchor and validation.is_sampled(self._request(own)):
                self.screened(own, start)
            else:
                new[self._key(own)] = own
        if new:
            anchor_trial = self._anchor_trial(rivals[0])
            entries = [Entry(self._request(own), start, anchor_trial) for own in new.values()]
            self._trials |= zip(new, validation.score_all(entries), strict=True)
        for key, own in new.items():
            if self._has_better_factors(own, self._trials[key]):
                self.screened(own, start)
        return [self._trials[self._key(own)] for own in rivals]

    def screened(self, choices: Choices, start: Trial | None = None) -> Trial:
        """Score a rival that screens all sources for itself. If it wins, it is the new anchor."""
        (trial,) = self.validation(choices).score_all([Entry(self._request(choices), start)])
        if (anchor := self._anchor_trial(choices)) is None or trial.error_over(anchor) < 1:
            self._anchors[choices.form] = choices
        self._trials[self._key(choices)] = trial
        return trial

    def anchor_at(self, choices: Choices) -> None:
        """Let the candidates of these choices, which have been tried, serve from here on."""
        if (trial := self.trial(choices)).candidates[0] is None:
            self.screened(choices, trial)
        self._anchors[choices.form] = choices

    def _key(self, choices: Choices) -> Any:
        terms = choices.form, choices.longest_own_lag, choices.factors
        return *terms, choices.concavity, self.strength(choices)

    def _anchor_trial(self, choices: Choices) -> Trial | None:
        anchor = self._anchors.get(choices.form)
        return None if anchor is None else self._trials[self._key(anchor)]

    def _has_better_factors(self, choices: Choices, trial: Trial) -> bool:
        anchor = self._anchors.get(choices.form)
        if anchor is None or anchor.factors == choices.factors:
            return False
        return trial.error_over(self._trials[self._key(anchor)]) < 1

    def _request(self, choices: Choices) -> Request:
        lambda1 = choices.lambda1(self.validation(choices).problem, self.strength(choices))
        request = replace(self.request, lambda1=lambda1, concavity=choices.concavity, by_noise=True)
        if isinstance(choices.form, FreeForm):
            terms = terms_of(self.passes, choices, self.prepared.nodes.used)[1]
            return replace(request, fits=terms.up_to(self.problem.lags))
        if self.has_pilot(choices):
            return replace(request, fits=HeldSignal(self.pilot(choices.form)))
        return request
