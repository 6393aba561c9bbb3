"""Tests of Granger causality, for every pair of nodes at every delay.

A (source, delay) is tested in its target's regression, given the target's own past, the factors,
and the other sources that stepwise regression is sure of. The tests do not depend on the penalty:
holding its doubtful edges fixed would flatter the rest, as they were picked for fitting the noise.

A pair's evidence is that of its best delay, after Sidak's correction with a weight for each delay.
The q-values control the false discovery rate over all possible pairs, not only those screened.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.problem import columns_of
from dask_cgp.engine.rows import Rows
from dask_cgp.errors import counted, warn
from dask_cgp.estimators.interface import (
    Constraints,
    Estimate,
    Search,
    expected_noise,
    nodes_by_carry,
)
from dask_cgp.inference.calibration import Placebo, placebo_check, volatility_weights
from dask_cgp.inference.partial_correlations import same_step_gain
from dask_cgp.inference.stepwise import Bars, stepwise_tests
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.significance import (
    LEVEL,
    STEPS_PER_SEARCH,
    bonferroni,
    normal_scores,
    q_values,
    sidak,
)
from dask_cgp.numerics.term_columns import Columns

TESTS_IN_SOLVES = 6.0  # Only for the progress bar: the tests take as long as so many solves.
# Delays start with weights that fall as one over the delay. Those count as so many sure edges, and
# keep this share, so that a rare delay needs a p-value at most 20 times smaller than at first.
PRIOR_EDGES, PRIOR_SHARE = 5, 0.05
# Time: a row tests so many terms of a known topology unscreened, or else each pair's first delay.
UNSCREENED_TERMS = 32


@dataclass(frozen=True)
class Tests:
    """Tests of some terms, sorted by target and column, in the columns of `free_rows`."""

    layout: Columns
    targets: Ints
    columns: Ints
    weights: Floats  # by least squares
    errors: Floats  # their standard errors
    freedom: Floats
    sure: Flags  # held fixed for the tests of the others
    is_crowded: Flags  # one of more significant sources than its row's steps can tell apart

    @classmethod
    def of(cls, layout: Columns, table: Floats) -> Self:
        """Take the fields from the rows of a table."""
        targets, columns, weights, errors, freedom, sure, is_crowded = table
        places = targets.astype(np.int64), columns.astype(np.int64)
        return cls(layout, *places, weights, errors, freedom, sure > 0, is_crowded > 0)

    @property
    def z(self) -> Floats:
        return normal_scores(self.weights / self.errors, self.freedom)

    def matrix(self, values: Floats | Ints | Flags) -> csr_array:
        shape = self.layout.nodes, self.layout.width
        matrix = csr_array((values.astype(float), (self.targets, self.columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def places(self, coefs: csr_array) -> Ints:
        """Return where the entries of a matrix are among the tests."""
        targets, columns = (part.astype(np.int64) for part in coefs.tocoo().coords)
        tested = self.targets * self.layout.width + self.columns
        wanted = targets * self.layout.width + columns
        places = np.searchsorted(tested, wanted)
        assert np.array_equal(tested[places], wanted), "a term of the model was not tested"
        return places


@dataclass
class Survey:
    """What a full search found, for the tests on nearly the same steps to start from.

    They take its placebo check, and test its terms and the model's without screening for more.
    """

    nodes: Ints | None = None
    terms: csr_array | None = None
    placebo: Placebo | None = None

    def among(self, nodes: Ints) -> Self:
        """Forget what was found among other nodes."""
        if self.nodes is None or not np.array_equal(self.nodes, nodes):
            self.nodes, self.terms, self.placebo = nodes, None, None
        return self


@dataclass(frozen=True)
class Evidence:
    """What the tests say of pairs of nodes. The arrays have an entry for each test."""

    search: Search  # as the tests saw it: under the fit's loss, and with their own factors
    tests: Tests
    placebo: Placebo
    lags: Ints
    sources: Ints
    is_edge: Flags  # from one node to another, not an own lag, a driver or a factor
    z: Floats  # of an edge, corrected for the delays tried
    delay_weights: Floats  # by lag; those that the model may have add up to 1
    possible: int  # pairs
    rows: Rows  # the regressions that were tested
    series: Rows  # the same as a `WideDesign`, on a sample of the steps if there are many

    @classmethod
    def of(cls, search: Search, tests: Tests, placebo: Placebo, possible: int, *rows: Rows) -> Self:
        (lags, sources), depth, z = tests.layout.split(tests.columns), tests.layout.lags, tests.z
        is_edge = (sources != tests.targets) & (sources < tests.layout.nodes)
        # Delays are weighted by their share of the surest edges, so that looking at many costs
        # next to nothing where all edges have one (Ignatiadis et al. 2016, Nat. Methods 13).
        surest = is_edge & (np.abs(z) > bonferroni(possible * len(search.tested.delays)))
        allowed = np.isin(np.arange(1, depth + 1), search.fitted.delays)
        prior = np.where(allowed, 1.0 / np.cumsum(allowed), 0.0)
        prior /= prior.sum()
        found = np.bincount(lags[surest] - 1, minlength=depth) * allowed + PRIOR_EDGES * prior
        weights = (1 - PRIOR_SHARE) * found / found.sum() + PRIOR_SHARE * prior
        corrected = sidak(z, np.where(allowed, weights, weights[allowed].min() / depth)[lags - 1])
        z = np.where(is_edge, corrected, z)
        return cls(search, tests, placebo, lags, sources, is_edge, z, weights, possible, *rows)

    @property
    def pairs(self) -> Ints:
        """Return a number for each term's target and source."""
        return self.tests.targets * self.tests.layout.sources + self.sources

    @property
    def beyond_doubt(self) -> Flags:
        """Flag the terms that no pair would match by chance, though each had all its delays."""
        return np.abs(self.z) > bonferroni(self.possible * self.tests.layout.lags)

    def best_of_pairs(self, among: Ints, scores: Floats) -> Ints:
        """Return, of these terms, each pair's with the highest score."""
        among = among[np.argsort(-scores[among], kind="stable")]
        return among[np.unique(self.pairs[among], return_index=True)[1]]

    def q_values(self, among: Ints) -> Floats:
        """Return the q-value of each term's pair, judged by the best of these terms; or NaN."""
        edges, q = self.is_edge[among], np.full(len(among), np.nan)
        pairs, pair = np.unique(self.pairs[among][edges], return_inverse=True)
        best = np.zeros(len(pairs))
        np.maximum.at(best, pair, np.abs(self.z[among][edges]))
        q[edges] = q_values(best, self.possible)[pair]
        return q


def run_edge_tests(
    search: Search, constraints: Constraints, estimate: Estimate, survey: Survey | None = None
) -> Evidence:
    """Test the estimate's terms and all that screening finds, with robust, calibrated errors."""
    search = _with_factors_of_shocks(search, estimate)
    inliers: Floats = np.ones(search.problem.nodes)
    if estimate.thresholds is not None:
        problem, clipping = search.problem.clipped(estimate.dynamics, estimate.thresholds)
        # Clipped steps say nothing of how sharp the optimum is.
        search, inliers = replace(search, problem=problem), clipping.inliers.clip(1 / problem.steps)
    tests, placebo, *rows = _run_tests(search, constraints, estimate, survey or Survey())
    tests = replace(tests, errors=tests.errors / inliers[tests.targets])
    return Evidence.of(search, tests, placebo, constraints.pairs, *rows)


def with_evidence(estimate: Estimate, evidence: Evidence) -> Estimate:
    """Put each term's test beside it, and warn of what the tests found amiss."""
    search, tests, placebo = evidence.search, evidence.tests, evidence.placebo
    assert search.problem.factors is not None
    coefs = estimate.free_coefs(search.problem)
    estimate = estimate.with_free_coefs(coefs, search.problem.factors)
    held, q = tests.places(coefs), np.full(len(evidence.z), np.nan)
    q[held] = evidence.q_values(held)
    columns = {"z": evidence.z, "q_value": q, "std_error": tests.errors, "debiased": tests.weights}
    estimate = beside_terms(estimate, evidence, **columns)
    _warn_of_edges_out_of_reach(evidence)
    estimate = replace(estimate, tested_factors=search.problem.factors[search.problem.inputs :])
    facts = placebo.report(search.problem.steps)
    facts |= _crowded_rows(tests, search.problem.steps)
    facts["same_step_gain"] = same_step_gain(search.problem, evidence.series, coefs)
    return replace(estimate, corrections=placebo.corrections).noting(facts)


def beside_terms(estimate: Estimate, evidence: Evidence, **columns: Floats) -> Estimate:
    """Record, for each of the estimate's terms, its entry in columns that follow the tests."""
    assert estimate.free is not None
    first, later = map(evidence.tests.places, (estimate.adjacency, estimate.free.coefs))
    records = {name: ("edge", own[first]) for name, own in columns.items()}
    records |= {f"direct_{name}": ("direct", own[later]) for name, own in columns.items()}
    return estimate.noting({}, **records)


def _crowded_rows(tests: Tests, steps: int) -> dict[str, Any]:
    """Warn if more rows are crowded than chance gives any significant source. Return attrs."""
    count = len(np.unique(tests.targets[tests.is_crowded]))
    if count <= max(LEVEL * tests.layout.nodes, 1):
        return {}
    warn(
        f"The q-values cannot be trusted: {counted(count, 'node')} are each predicted by more "
        f"series than {steps} steps can tell apart, and only the best of those is listed. "
        "Something that they share probably drives them. Take it out with season= or factors=, or "
        "fit regions= or a longer record."
    )
    return {"trusted": False, "crowded_nodes": count}


def _warn_of_edges_out_of_reach(evidence: Evidence) -> None:
    """Some edges may act only at delays which the given `lags` rule out."""
    sure, pairs = evidence.is_edge & evidence.beyond_doubt, evidence.pairs
    allowed = np.isin(evidence.lags, evidence.search.fitted.delays)
    if (lost := sure & ~allowed & ~np.isin(pairs, pairs[sure & allowed])).any():
        longest = evidence.lags[lost].max()
        warn(
            f"{counted(len(set(pairs[lost])), 'edge')} with a delay of up to {longest} steps "
            f"cannot be in a model of the given lags. Pass max_delay={longest}, or leave lags out."
        )


def _with_factors_of_shocks(search: Search, estimate: Estimate) -> Search:
    """Give the tests the best view of the hidden drivers, which the components alone are not.

    A driver shows in the shocks, `x[k] - A x[k - 1]`, each to be weighted by its precision.
    Ablation: "factors of shocks".
    """
    problem, count = search.problem, search.tested.factors
    if not count or count > search.fitted.factors:  # A stored model brings its own.
        return search
    assert problem.factors is not None
    components, adjacency = problem.factors[problem.inputs :].T, estimate.adjacency
    shocks = (components - adjacency @ components) / expected_noise(problem, estimate)[:, None]
    views = np.hstack([components, shocks, adjacency.T @ shocks])
    if views.shape[1] > min(problem.nodes / 2, problem.steps / STEPS_PER_SEARCH):
        return search
    factors = np.vstack([components.T, np.linalg.qr(views)[0][:, count:].T])
    problem = problem.with_sources(factors, search.tested.delays)
    return replace(search, problem=problem, tested=replace(search.tested, factors=len(factors)))


def _run_tests(
    search: Search, constraints: Constraints, estimate: Estimate, survey: Survey
) -> tuple[Tests, Placebo, Rows, Rows]:
    problem, steps, order = search.problem, search.problem.steps, nodes_by_carry(search.problem)
    # The graph process's later filters are known far better than any edge, and come off first.
    members, less = estimate.free_coefs(problem), estimate.later_dynamics
    penalty, series = search.tested.penalty(problem, constraints), problem.series_rows(less)
    assert penalty.reductions is not None
    if (roots := volatility_weights(series, order, members, steps)) is not None:
        rows = series = series.weighted(roots)
    else:
        rows = problem.free_rows(less)
    known = survey.terms
    if known is None or survey.placebo is None or known.shape != members.shape:
        known, survey.placebo = None, placebo_check(series, order, penalty.reductions, steps)
    else:
        members = abs(members) + known
    if constraints.is_topology:
        members = abs(members) + _terms_of_topology(search, constraints)
    bars = Bars(columns_of(problem), problem.row_steps, len(search.tested.delays))
    given = (
        members,
        penalty,
        bars,
        search.tested.own_orders,
        survey.placebo.corrections,
        known is None,
    )
    slow = replace(rows, solves=TESTS_IN_SOLVES)
    table = np.hstack(slow.map("Testing edges", stepwise_tests, *given, beside=series))
    tests = Tests.of(columns_of(problem), table)
    survey.terms = tests.matrix(np.ones(len(tests.targets))) if known is None else known
    return tests, survey.placebo, replace(rows, solves=0.0), replace(series, solves=0.0)


def _terms_of_topology(search: Search, constraints: Constraints) -> csr_array:
    """Return ones at the allowed pairs' terms, which are tested however little they show."""
    assert constraints.mask is not None
    target, source = constraints.mask.entries.tocoo().coords
    target, source = target[target != source], source[target != source]
    delays, columns = np.array(search.fitted.delays), columns_of(search.problem)
    reach = (UNSCREENED_TERMS // np.bincount(target)[target]).clip(1)
    pair, delay = np.nonzero(np.arange(len(delays)) < reach[:, None])
    return columns.ones(target[pair], delays[delay], source[pair])
