"""Tests of what a linear model leaves: sources that act by their size, past a level, or in pairs.

For each target, screening ranks the sources by how the residual follows their size and their sign.
The best are tried in a few shapes, and all pairs of a short list as products. Stepwise regression
then tests those beside the model's terms and their own linear effects, by robust scores. A pair
of nodes is judged by its best term, after Sidak's correction for all that it could have had.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.engine.rows import Rows
from dask_cgp.estimators.interface import Request, sample_of_rows
from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.inference.stepwise import NOTEWORTHY_Z, forward_tests
from dask_cgp.numerics.arrays import TILE_VALUES, TINY_ROOT, Floats, Ints
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.significance import bonferroni, sidak
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.solvers.working_set import least_squares
from dask_cgp.numerics.term_columns import Columns

KINDS = SIZE, THRESHOLD, PRODUCT = "size", "threshold", "product"
# A source's shapes are hinges and steps at these numbers of standard deviations. With its linear
# term, the best of them holds over half of what is nonlinear in any one within two of the mean.
HINGES, STEPS = np.array([0.0, -1.0, 1.0]), np.array([0.0, -0.5, 0.5, -1.0, 1.0])
SHAPES = len(HINGES) + len(STEPS)
# Time: shapes are sought up to so many steps back, and tried for so many of a row's sources.
SHAPED_LAGS, SHAPED = 4, 16
# Time: so many sources are multiplied in pairs, at lag 1. Each round tests so many shapes and as
# many products, and there are at most so many rounds.
PARTNERS, TESTED, ROUNDS = 64, 6, 4
# A shape and a product, with the linear terms of their sources, take so many weights.
WEIGHTS_OF_A_PAIR = 5
# Time: a fit's quick look takes so many rows, and so many of the last steps.
QUICK_ROWS, QUICK_STEPS = 32, 2000
FIELDS = "target", "source", "partner", "lag", "kind", "z"  # The rows of a table of tests.


class Term(NamedTuple):
    """A shape of one column or, with a `partner`, the product of two."""

    column: int
    partner: int = -1
    shape: int = 0


@dataclass(frozen=True)
class Scope:
    """What is looked for, and in which columns of `series_rows`."""

    layout: Columns
    lags: int
    corrections: Floats  # of each row's standard errors
    least_z: float = NOTEWORTHY_Z  # A term that seems weaker is not tested.

    def share(self, term: Term) -> float:
        """Return a term's part of its pair's chances. Shapes have half, and early lags most."""
        if term.partner >= 0:
            return 0.5 / min(PARTNERS, self.layout.nodes)
        by_lag = 1 / np.arange(1, self.lags + 1) ** 2
        return 0.5 / SHAPES * by_lag[self.layout.split(term.column)[0] - 1] / by_lag.sum()


def nonlinear_tests(rows: Rows, held: csr_array, allowed: Penalty, scope: Scope) -> Floats:
    """Return a column of `FIELDS` for each pair that was tested, given the `held` linear terms.

    `allowed` bars sources at lag 1. A row with too few steps has one column, whose source is -1.
    """
    return np.hstack(rows.map("Testing shapes", _test_rows, held, allowed, scope))


def quick_look(evidence: Evidence, request: Request) -> list[int]:
    """Return how many of a sample's rows surely have a nonlinear source, and the sample's size."""
    tests, problem = evidence.tests, evidence.search.problem
    sample = sample_of_rows(problem, QUICK_ROWS)
    bar = bonferroni(len(sample) * problem.nodes)
    scope = Scope(tests.layout, 1, evidence.placebo.corrections, bar)
    given = tests.matrix(tests.sure)[sample], request.penalty(np.ones(problem.nodes))[sample], scope
    rows = evidence.series.only(sample)
    target, *_, z = np.hstack(rows.map("Looking at shapes", _test_last_steps, *given))
    return [len(np.unique(target[z > bar])), len(sample)]


def _test_last_steps(
    series: WideDesign, targets: Ints, held: csr_array, allowed: Penalty, scope: Scope
) -> Floats:
    return _test_rows(series.last(QUICK_STEPS), targets, held, allowed, scope)


def _test_rows(
    series: WideDesign, targets: Ints, held: csr_array, allowed: Penalty, scope: Scope
) -> Floats:
    coefs = least_squares(series, targets, csr_array(held.shape), held)[0]
    residuals, counted = series.residuals(targets, coefs), series.counted(targets)
    bends, lags, spreads = _screened(series, residuals, counted, scope)
    layout, table = scope.layout, list[Floats]([np.empty((len(FIELDS), 0))])
    for row, target in enumerate(targets.tolist()):
        steps = np.flatnonzero(counted[row % len(counted)])
        own = coefs.indices[slice(*coefs.indptr[row : row + 2])]
        if not (room := min(max(len(steps) // 2 - len(own), 0) // WEIGHTS_OF_A_PAIR, TESTED)):
            table.append(np.array([[target, -1, -1, 0, 0, 0]]).T)
            continue
        is_open = allowed.allows(np.array(row), np.arange(layout.nodes))
        shaped = _highest(bends[row], is_open, SHAPED)
        # A product often shows in the linear terms or in a shape, and always in the spread.
        sources = np.append(layout.split(own)[1], [target, *shaped])
        spreads[row, sources[sources < layout.nodes]] = np.inf
        candidates = layout.at(lags[row, shaped], shaped), _highest(spreads[row], is_open, PARTNERS)
        regression = _Regression(series, target, own, steps, *candidates)
        table += _by_pair(target, regression.tested(residuals[row, steps], room, scope), scope)
    return np.hstack(table)


def _highest(scores: Floats, is_open: np.ndarray, count: int) -> Ints:
    places = np.flatnonzero(is_open)
    return (
        places if len(places) <= count else places[np.argpartition(-scores[places], count)[:count]]
    )


def _screened(
    series: WideDesign, residuals: Floats, counted: np.ndarray, scope: Scope
) -> tuple[Floats, Ints, Floats]:
    """Return (row, node) tables: how far each source bends a residual, at which lag, and how far
    its size goes with the residual's.
    """
    nodes, width = scope.layout.nodes, len(series.live)
    sizes = np.abs(residuals)
    sizes = counted * (
        sizes - sizes.sum(axis=1, keepdims=True) / counted.sum(axis=1, keepdims=True).clip(1)
    )
    residuals, sizes = (_unit(own).astype(np.float32) for own in (residuals * series.live, sizes))
    bends, spreads = np.zeros((2, len(residuals), nodes), np.float32)
    lags, starts = np.ones(bends.shape, np.int8), series.starts[: scope.lags]
    for first in range(0, nodes, count := max(TILE_VALUES // width // SHAPES, 1)):
        own = slice(first, min(first + count, nodes))
        values = series.sources[own][:, starts.min() : starts.max() + width].astype(np.float32)
        values = _unit(_centred(values))
        even, odd = (_unit(_beyond(_centred(of(values)), values)) for of in (np.abs, np.sign))
        for lag, start in enumerate(starts - starts.min(), 1):
            score = sum((residuals @ part[:, start:][:, :width].T) ** 2 for part in (even, odd))
            lags[:, own][score > bends[:, own]] = lag
            np.maximum(bends[:, own], score, out=bends[:, own])
        spreads[:, own] = sizes @ even[:, -width:].T
    return bends, lags, spreads


def _unit(rows: Floats) -> Floats:
    norms = np.sqrt(np.einsum("...t,...t->...", rows, rows))
    return rows / np.where(norms > 0, norms, 1)[..., None]


def _centred(rows: Floats) -> Floats:
    return rows - rows.mean(axis=-1, keepdims=True)


def _beyond(shaped: Floats, unit: Floats) -> Floats:
    """Take the series of length 1 that they were made from off rows."""
    shaped -= np.einsum("...t,...t->...", shaped, unit)[..., None] * unit
    return shaped


def _in_shape(values: Floats, shape: int) -> Floats:
    if shape < len(HINGES):
        return np.abs(values - HINGES[shape].item())
    return (values > STEPS[shape - len(HINGES)]).astype(values.dtype)


class _Regression:
    """One target, its linear terms and its candidates, standardised on the steps that count.

    Shapes are taken of the plain values. The steps' weights come after.
    """

    def __init__(
        self, series: WideDesign, target: int, held: Ints, steps: Ints, shaped: Ints, paired: Ints
    ) -> None:
        self.target, self.held, self.shaped, self.paired = target, held, shaped, paired
        self.columns = np.unique(np.concatenate([held, shaped, paired]))
        self.roots = series.live[steps] / np.sqrt(np.mean(series.live[steps] ** 2))
        values = series.columns(target, self.columns).take(steps, axis=1) / self.roots
        self.values = _unit(_centred(values)) * np.sqrt(len(steps))

    def of(self, columns: Ints | int) -> Floats:
        return self.values[np.searchsorted(self.columns, columns)]

    def tested(self, residual: Floats, room: int, scope: Scope) -> dict[Term, tuple[float, str]]:
        """Select forward. Return the z and the kind of each term of the last round."""
        sure, found = list[Term](), dict[Term, tuple[float, str]]()
        shaped, paired = (self.of(own).astype(np.float32) for own in (self.shaped, self.paired))
        shapes = np.array([_in_shape(shaped, shape) for shape in range(SHAPES)])
        shapes = _unit(_beyond(self._weighted(shapes), _unit(self._weighted(shaped))))
        for _ in range(ROUNDS):
            rivals = self._promising(residual, shapes, paired, room, scope.least_z)
            if not (new := [term for term in rivals if term not in sure]):
                break
            terms, before = sure + new, {*sure}
            ends = np.array([term[:2] for term in terms])
            linear = np.union1d(self.held, ends[ends >= 0])
            given = np.vstack([self.of(linear), self._far_out(ends[ends[:, 1] < 0, 0])])
            design = np.vstack([given, *map(self._values_of, terms), self.values[-1]])
            design = self._weighted(design)
            chances = SHAPES * scope.layout.nodes + len(self.paired) ** 2 // 2
            forced = np.arange(len(design) - 1) < len(given)
            correction = scope.corrections[self.target]
            weights, z, inside = forward_tests(design, forced, bonferroni(chances) * correction)
            slopes = weights[np.searchsorted(linear, ends[:, 0])]
            kinds = map(_kind, terms, weights[~forced], slopes)
            found = dict(zip(terms, zip(z[~forced] / correction, kinds, strict=True), strict=True))
            sure = [term for term, own in zip(terms, inside[~forced], strict=True) if own]
            if {*sure} <= before:
                break
            residual = design[-1] - (weights * inside) @ design[:-1]
        return found

    def _weighted(self, rows: Floats) -> Floats:
        """Return rows times the roots of the steps' weights, about their weighted means."""
        roots = self.roots.astype(rows.dtype)
        return (rows - (rows @ roots**2)[..., None] / len(roots)) * roots

    def _far_out(self, columns: Ints) -> Floats:
        """Return these sources where they are beyond chance, which then have a slope of their own.

        A wild reading drives nothing, and would make a straight link look bent.
        """
        values = self.of(np.unique(columns))
        is_far = np.abs(values) > bonferroni(values.shape[1])
        return (values * is_far)[is_far.any(axis=1)]

    def _promising(
        self, residual: Floats, shapes: Floats, paired: Floats, room: int, least_z: float
    ) -> Iterator[Term]:
        """Yield the shapes and the products that correlate most with the residual."""
        unit, roots = _unit(residual).astype(np.float32), self.roots.astype(np.float32)
        scores = np.abs(shapes @ unit) * np.sqrt(len(unit))
        best = scores.max(axis=0, initial=0)
        for place in _highest(best, best > least_z, room).tolist():
            yield Term(int(self.shaped[place]), shape=int(scores[:, place].argmax()))
        squares, unit = paired**2 * roots, unit * roots
        powers = (squares @ squares.T / len(unit)).clip(np.finfo(np.float32).tiny)
        scores = np.triu(np.abs((paired * unit) @ paired.T) / np.sqrt(powers)).ravel()
        for place in _highest(scores, scores > least_z, room).tolist():
            yield Term(*sorted(self.paired[[*divmod(place, len(paired))]].tolist()))

    def _values_of(self, term: Term) -> Floats:
        own = self.of(term.column)
        return _in_shape(own, term.shape) if term.partner < 0 else own * self.of(term.partner)


def _kind(term: Term, weight: float, slope: float) -> str:
    """A source acts by its size if the target goes one way at both its ends, and about as far."""
    if term.partner not in (-1, term.column):
        return PRODUCT
    return SIZE if not term.shape and abs(weight) > 2 * abs(slope) else THRESHOLD


def _by_pair(target: int, found: dict[Term, tuple[float, str]], scope: Scope) -> list[Floats]:
    """Return a column of `FIELDS` for each source's best term. A product counts for both."""
    best: dict[int, list[float]] = {}
    shares = np.array([scope.share(term) for term in found])
    scores = sidak(np.abs([z for z, _ in found.values()]).clip(TINY_ROOT), shares)
    for (term, (_, kind)), z in zip(found.items(), scores, strict=True):
        lag, first = map(int, scope.layout.split(term.column))
        second = term.partner if kind == PRODUCT else -1
        for source, partner in ((first, second), (second, first)):
            if source not in (-1, target) and z > best.get(source, [0.0])[-1]:
                best[source] = [target, source, partner, lag, KINDS.index(kind), z]
    return [np.array([own]).T for own in best.values()]
