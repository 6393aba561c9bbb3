"""What every estimator is given, what it hands back, and the noise that penalties are scaled by."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem, columns_of
from dask_cgp.numerics.arrays import ROUNDING, Flags, Floats, Ints
from dask_cgp.numerics.graph_filters import Dynamics, FreeTerms, Linearisation
from dask_cgp.numerics.moments.covariances import own_past_errors
from dask_cgp.numerics.significance import DOMINANT_Z, STEPS_PER_WEIGHT
from dask_cgp.numerics.solvers.penalties import Mask, Penalty, Screening
from dask_cgp.numerics.solvers.working_set import least_squares
from dask_cgp.numerics.sparse_rows import places_of, side_by_side
from dask_cgp.numerics.term_columns import Columns
from dask_cgp.options import LONGEST_OWN_LAG, EstimatorOptions

Stop: TypeAlias = Literal["converged", "iteration limit", "line search failed", "early stopping"]
# For fits that are only compared or started from. Their errors are then right to its square.
ROUGH_TOL = 3e-3
# A driver's persistence and its echo through the graph take a lag each. At longer delays a factor
# is a source like any other. Ablation: "second lag of factors".
FACTOR_LAGS = 2
# What `tol` means to an outer loop, in nats for each node: 0.005 at the default, far below what
# any test could tell. With more steps than the second, a nat is too small a share of the error.
GAIN_PER_TOL, PLENTY_OF_STEPS = 50.0, 50_000
# Moments resolve no smaller share of a node's variance, and an exact fit must not divide by zero.
LEAST_NOISE = 1e-8
# Many own lags predict a band-passed series better than that, and such rows weigh on no others.
LEAST_FREE_NOISE = ROUNDING
# Generalised cross-validation breaks down as a fit uses up its steps; it counts this share as left.
LEAST_FREEDOM = 0.2
# Time: a sweep tries the sources above this share of their penalty. Among thousands, that is twice
# as many as pass it by chance.
SWEEP_MARGIN = 0.93


@dataclass(frozen=True)
class Constraints:
    """What is known of the graph before the fit, by position."""

    source_weights: Floats  # on the penalty of each node's outgoing edges; infinite bars them
    unpenalized: csr_array  # ones, at [target, source]
    mask: Mask | None = None
    graph: csr_array | None = None  # all of A, if it is known
    graph_weighted: bool = True  # if not, its scale and its diagonal are left to fit
    inputs: tuple[tuple[int, int], ...] = ()  # the (delay, input) terms that every row has
    is_topology: bool = False  # whether each pair that the mask allows is to be tested and kept

    @property
    def pairs(self) -> int:
        """Return how many edges between different nodes are possible."""
        nodes = len(self.source_weights)
        if self.mask is None:
            return nodes * (nodes - 1)
        listed = self.mask.entries.nnz - np.count_nonzero(self.mask.entries.diagonal())
        return int(listed if self.mask.allows else nodes * (nodes - 1) - listed)

    def input_terms(self, columns: Columns, longest: int) -> csr_array:
        """Return ones in every row at the outside drivers' terms, up to a delay."""
        delay, driver = np.array(self.inputs, int).reshape(-1, 2).T
        own = columns.of_driver(delay, driver)[delay <= min(longest, columns.lags)]
        return columns.ones(np.arange(columns.nodes)[:, None], *columns.split(own))

    @cached_property
    def with_free_diagonal(self) -> Self:
        """Return these constraints with no penalty on a node's own lag 1, where that is allowed."""
        own = np.ones(len(self.source_weights))
        if self.mask is not None:
            own *= (self.mask.entries.diagonal() != 0) == self.mask.allows
        if (self.unpenalized.diagonal() >= own).all():
            return self
        return replace(self, unpenalized=self.unpenalized.maximum(sparse.diags_array(own)).tocsr())


@dataclass(frozen=True)
class Terms:
    """The free terms that rows may have. Own lags and factors are not penalised."""

    own_orders: Ints  # each node has its own lags up to this
    own_lags: tuple[int, ...] = ()  # and these
    delays: tuple[int, ...] = (1,)  # at which a source may act
    factors: int = 0  # how many of the problem's are in use
    own_delays: bool = True  # whether a node may also be its own source at the delays
    input_lags: int = 0  # the longest delay of an outside driver

    @property
    def lags(self) -> int:
        return int(max(self.own_orders.max(), *self.own_lags, *self.delays, self.input_lags))

    def up_to(self, lags: int) -> Self:
        own, delays = (tuple(n for n in part if n <= lags) for part in (self.own_lags, self.delays))
        terms = replace(self, own_lags=own, delays=delays, input_lags=min(self.input_lags, lags))
        return terms.with_own_orders_up_to(lags)

    def with_own_orders_up_to(self, order: int) -> Self:
        return replace(self, own_orders=self.own_orders.clip(max=order))

    def penalty(self, problem: LaggedProblem, constraints: Constraints) -> Penalty:
        """Return the weighted lasso on `problem.free_rows`, at a lambda1 of 1."""
        columns, lags = columns_of(problem), np.arange(1, problem.lags + 1)
        nodes, is_delay = np.arange(columns.nodes), np.isin(lags, self.delays)
        factors = columns.first_factor + np.arange(self.factors)
        # There are many delays to find one by chance at, so longer ones must show more: the
        # universal threshold of a source that has `lag ** 2` times as many rivals.
        by_lag = np.sqrt(1 + 2 * np.log(lags) / np.log(columns.nodes + 1))
        by_lag[~is_delay] = np.inf
        by_source = np.full(columns.sources, np.inf)
        by_source[nodes], by_source[factors] = constraints.source_weights, 1.0

        def at_own_lags(flags: Flags) -> csr_array:
            """Take (lag, node) flags. Lag 1 is left to the graph's diagonal."""
            lag, node = np.nonzero(flags[1:])
            return columns.ones(node, lag + 2, node)

        def at_factors(flags: Flags, rows: Ints = nodes) -> csr_array:
            return columns.ones(rows[:, None], lags[flags, None, None], factors)

        first = constraints.with_free_diagonal.unpenalized
        has_past = first.diagonal() > 0
        is_own = (lags[:, None] <= self.own_orders) | np.isin(lags, self.own_lags)[:, None]
        is_own &= has_past
        inputs = constraints.input_terms(columns, self.input_lags)
        free = columns.stacked([first]) + at_own_lags(is_own)
        if inputs.nnz:
            free += inputs
        if self.factors:
            # A node with few steps of its own takes only the factors that it calls for.
            has_room = ~scant_rows(problem, STEPS_PER_WEIGHT * FACTOR_LAGS * self.factors)
            free += at_factors(is_delay & (lags <= FACTOR_LAGS), nodes[has_room])

        mask = constraints.mask
        if mask is None and not self.own_delays:
            mask = Mask(csr_array(first.shape), allows=False)
        if mask is not None:  # It lists pairs of nodes, as allowed or as barred. List their terms.
            target, source = mask.entries.tocoo().coords
            apart = target != source
            may_be_own = is_own | (has_past & self.own_delays & is_delay[:, None])
            listed = columns.ones(target[apart], lags[is_delay, None], source[apart])
            listed += columns.ones(target[~apart], 1, source[~apart])
            listed += at_own_lags(may_be_own == mask.allows)
            if mask.allows:
                listed += at_factors(is_delay) + inputs
            mask = Mask(listed, mask.allows)
        return Penalty(np.ones((1, len(nodes))), np.outer(by_lag, by_source).ravel(), free, mask)


@dataclass(frozen=True)
class Search:
    """Where the refined method looks for edges: a problem with many lags, and its terms."""

    problem: LaggedProblem
    tested: Terms  # what the tests allow for
    fitted: Terms  # what the model may have
    runs: Ints | None = None  # of each step of `series_rows`, if there are several


@dataclass(frozen=True)
class Estimate:
    """A fitted process: polynomial filters if `c` is given, else one free matrix per lag."""

    adjacency: csr_array
    noise_variance: Floats
    penalty: Floats  # lambda1, row by row
    violation: Floats  # of each row's optimality conditions, relative to its penalty
    c: Floats | None = None
    later_filters: tuple[csr_array, ...] = ()  # R_2..R_M
    first_step: "Estimate | None" = None  # the autoregression that A and c were drawn from
    free: FreeTerms | None = None
    thresholds: Floats | None = None  # where each node's Huber loss turns linear
    corrections: Floats | None = None  # of each row's standard errors, from the placebo check
    tested_factors: Floats | None = None  # (factor, node): those that its tests held fixed
    held: Linearisation | None = None  # if given, A is to multiply the H of that point
    candidates: csr_array | None = None  # of the rows that were fitted, if the request keeps them
    stopped: Stop = "converged"  # why its outer loop ended
    facts: dict[str, Any] = field(default_factory=dict)  # for the model's attrs
    # Further variables for the model, as (dimension, values). "edge" follows `adjacency.data`, and
    # "used" the nodes that were fitted.
    records: dict[str, tuple[str, Any]] = field(default_factory=dict)

    @property
    def edge_count(self) -> int:
        nodes = self.adjacency.shape[0]
        (target, source), weights = places_of(self.adjacency), self.adjacency.data
        if self.free:
            rows, columns = places_of(self.free.coefs)
            target, weights = np.append(target, rows), np.append(weights, self.free.coefs.data)
            source = np.append(source, self.free.columns.split(columns)[1])
        is_edge = (weights != 0) & (source != target) & (source < nodes)
        return len(np.unique(target[is_edge] * nodes + source[is_edge]))

    @property
    def row_sizes(self) -> Ints:
        """Count the weights that each node's prediction has."""
        sizes = np.diff((self.side_by_side() if self.c is None else self.adjacency).indptr)
        return sizes + np.diff(self.free.coefs.indptr) if self.free else sizes

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics([self.adjacency, *self.later_filters], self.c, self.free)

    @cached_property
    def linearisation(self) -> Linearisation:
        assert self.c is not None
        return Linearisation(self.adjacency, self.c)

    def side_by_side(self, lags: int = 0) -> csr_array:
        """Return `[R_1, ..., R_M]`, with zeros up to `lags`."""
        matrices = [self.adjacency, *self.later_filters]
        matrices += [csr_array(self.adjacency.shape)] * (lags - len(matrices))
        return sparse.hstack(matrices, format="csr")

    @cached_property
    def later_dynamics(self) -> Dynamics | None:
        """Return the polynomial filters past the first, if there are any."""
        if self.c is None or not self.c[1:].any():
            return None
        return Dynamics([self.adjacency], self.c * (np.arange(len(self.c)) > 0)[:, None])

    def free_coefs(self, problem: LaggedProblem) -> csr_array:
        """Return A and the free terms as coefficients of `problem.free_rows`."""
        columns = columns_of(problem)
        first = columns.stacked([self.adjacency, *self.later_filters])
        return first + self.free.laid_out(columns) if self.free else first

    def with_free_coefs(self, coefs: csr_array, factors: Floats) -> Self:
        """Undo `free_coefs`."""
        nodes, rest = coefs.shape[0], coefs.copy()
        rest.data[rest.indices < nodes] = 0.0
        rest.eliminate_zeros()
        return replace(self, adjacency=coefs[:, :nodes], free=FreeTerms(rest, factors))

    def mean_squares(self, problem: LaggedProblem, rows: Ints | None = None) -> Floats:
        """Return the mean squared one-step errors on a problem's steps, of all nodes or of some."""
        own = slice(None) if rows is None else rows
        if self.held:
            return problem.held_at(self.held).only(rows).mean_squares(self.adjacency[own])
        if self.free:
            problem = with_inputs(problem)
            regression = problem.free_rows(self.later_dynamics).only(rows)
            return regression.mean_squares(self.free_coefs(problem)[own])
        if self.c is None:
            return problem.regression().mean_squares(self.side_by_side())[own]
        return problem.term_products(self.adjacency).mean_squares(self.c)[own]

    def noting(self, facts: dict[str, Any], **records: tuple[str, Any]) -> Self:
        return replace(self, facts=self.facts | facts, records=self.records | records)


@dataclass(frozen=True)
class Filters:
    """The method's own filters, of the problem's order."""


@dataclass(frozen=True)
class HeldSignal:
    """Rows of A alone, on the H of a pilot's graph process. Each is then a problem of its own."""

    pilot: Estimate


@dataclass(frozen=True)
class Request:
    """One fit that an estimator is asked for."""

    options: EstimatorOptions
    constraints: Constraints
    fits: Filters | Terms | HeldSignal = Filters()  # Only the refined method has the last two.
    lambda1: float = 0.0
    concavity: float = 0.0
    by_noise: bool = False  # lambda1 is the geometric mean of the rows', which follow their noise
    row_scales: Floats | None = None  # each row's lambda1 over that, if it is not left to the noise
    start: Estimate | None = None
    in_sweeps: bool = False  # the refined method stops where more work could gain only a few nats
    rough: bool = False  # only to be compared with others, or started from
    rows: Ints | None = None  # the nodes that a rough fit is judged by, if not all
    screening: Screening | None = None  # for those rows, if it is not left to the estimator
    candidates: csr_array | None = None  # a row for each node: what they try before any screening

    @property
    def tol(self) -> float:
        return ROUGH_TOL if self.rough else self.options.tol

    def enough_gain(self, problem: LaggedProblem, noise: float) -> float:
        """Return the fall in the loss below which an outer loop has converged."""
        nats = GAIN_PER_TOL * self.tol * min(self.tol / EstimatorOptions.tol, 1.0)
        return problem.nodes * noise * max(nats / min(problem.steps, PLENTY_OF_STEPS), ROUNDING)

    def for_first_step(self) -> Self:
        return replace(self, start=self.start and (self.start.first_step or self.start))

    def penalty(self, row_lambdas: Floats, lags: int = 1) -> Penalty:
        """Return the penalty that treats each of `lags` matrices alike."""
        constraints, share = self.constraints, self.options.l1_ratio
        return Penalty(
            share * np.atleast_2d(row_lambdas),
            np.tile(constraints.source_weights, lags),
            side_by_side([constraints.unpenalized] * lags),
            constraints.mask and constraints.mask.repeated(lags),
            ridge=(1 - share) / share,
        )

    def row_weights(self, problem: LaggedProblem) -> Floats:
        """Return each row's lambda1 over the request's."""
        if self.row_scales is not None:
            return self.row_scales
        if not self.by_noise:
            return np.ones(problem.nodes)
        noise = expected_noise(problem, self.start)
        return np.sqrt(noise / geometric_mean(noise) / step_shares(problem))


def sweep_screening(steps: int) -> Screening:
    """Screen a row again only while its last solve gained as much as a dominant source does."""
    return Screening(least_move=float(DOMINANT_Z / np.sqrt(steps)), margin=SWEEP_MARGIN)


Estimator: TypeAlias = Callable[[LaggedProblem, Request], Estimate]


def with_inputs(problem: LaggedProblem) -> LaggedProblem:
    """Return a VAR's problem with its outside drivers, if it has any, among the sources."""
    if problem.factors is not None or not problem.inputs:
        return problem
    return problem.with_sources(np.zeros((0, problem.nodes)), tuple(range(1, problem.lags + 1)))


def geometric_mean(values: Floats) -> float:
    """Return the geometric mean, which a few nodes in other units cannot dominate."""
    return float(np.exp(np.log(values).mean()))


def step_shares(problem: LaggedProblem) -> Floats:
    """Return the share of the steps that each row has. Its errors go as one over the root."""
    return problem.row_steps.clip(1) / problem.steps


def scant_rows(problem: LaggedProblem, sizes: Ints | int = 0) -> Flags:
    """Flag the rows whose gaps leave too few steps to tell their noise, with so many weights.

    A node may have no step at all in a fold.
    """
    return problem.row_steps < np.minimum(2 * (STEPS_PER_WEIGHT + sizes), problem.steps / 2)


def node_variances(problem: LaggedProblem) -> Floats:
    """Return each node's mean square. One that is flat on these steps counts as nearly so."""
    own, scant = problem.own_products()[:, 0, 0], scant_rows(problem)
    if scant.any():
        own = np.where(scant, 1.0 if scant.all() else np.median(own[~scant]), own)
    return np.maximum(own, LEAST_NOISE**2 * (own.max() or 1.0))


def own_carry(problem: LaggedProblem) -> Floats:
    """Return the share of each step that a node carries on to the next."""
    return problem.own_products()[:, 0, 1] / node_variances(problem)


def nodes_by_carry(problem: LaggedProblem) -> Ints:
    """Return the nodes in an order that neither their units nor their order in the input changes.

    Whatever is sampled or drawn at random by node goes by this.
    """
    return np.argsort(own_carry(problem).astype(np.float32), kind="stable")


def sample_of_rows(problem: LaggedProblem, count: int) -> Ints:
    """Return up to so many nodes, spread evenly from the least persistent to the most."""
    order, steps = nodes_by_carry(problem), problem.row_steps
    order = order[2 * steps[order] >= np.median(steps)]  # Those with few steps tell too little.
    return np.sort(
        order[np.linspace(0, len(order) - 1, min(count, len(order))).round().astype(int)]
    )


def gcv_errors(mean_squares: Floats, sizes: Ints | int, steps: ArrayLike) -> Floats:
    """Raise mean squares fitted with `sizes` weights to those expected on new data.

    This is generalised cross-validation (Craven and Wahba 1979): `mse / (1 - df / T)^2`. It
    overstates the error of a nearly saturated fit, so the factor stops at 25.
    """
    return mean_squares / np.maximum(1.0 - sizes / np.maximum(steps, 1), LEAST_FREEDOM) ** 2


def out_of_sample_errors(problem: LaggedProblem, mean_squares: Floats, sizes: Ints | int) -> Floats:
    """Return `gcv_errors` that are safe to divide by."""
    errors, variances = gcv_errors(mean_squares, sizes, problem.row_steps), node_variances(problem)
    return np.where(scant_rows(problem, sizes), variances, errors.clip(LEAST_NOISE * variances))


def expected_noise(problem: LaggedProblem, estimate: Estimate | None) -> Floats:
    """Return each node's error under an estimate or, with none, when predicted by its own past."""
    if estimate is not None:
        return out_of_sample_errors(problem, estimate.noise_variance, estimate.row_sizes)
    own = problem.own_products()
    return out_of_sample_errors(problem, own_past_errors(own), own.shape[1] - 1)


def autoregression_errors(problem: LaggedProblem, lags: int) -> Floats:
    """Return what each node's own past leaves: all the problem's lags, or of a free one, these."""
    if problem.factors is None:
        return own_past_errors(problem.own_products())
    nodes = np.arange(problem.nodes)
    own = columns_of(problem).ones(nodes, np.arange(min(lags, LONGEST_OWN_LAG))[:, None] + 1, nodes)
    blocks = problem.free_rows().map("Measuring series", least_squares, csr_array(own.shape), own)
    return np.concatenate([errors for _, errors in blocks])


def noise_level(problem: LaggedProblem) -> float:
    """Return the lambda1 that equals one standard error of a gradient at the true weights."""
    variance = geometric_mean(expected_noise(problem, None)) * geometric_mean(
        node_variances(problem)
    )
    return float(np.sqrt(variance / problem.steps))
