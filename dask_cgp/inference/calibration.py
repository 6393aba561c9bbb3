"""Make the tests hold where their classical assumptions do not.

- Where all series are calm or wild together, steps are weighted by the inverse of that variance.
- A weight's variance is the larger of the classical one and the sandwich, HC3 (MacKinnon and White
  1985), which allows for changing variance, heavy tails and few steps.
- Where a few steps carry both series, as with rare events, two coincidences are no evidence.
- A placebo is a source shifted by about half the record. It keeps all its habits but cannot drive
  anything, so its z should be standard normal. If those come out wider, so do the real tests'.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.engine.routes import FEWEST_EXCERPT_STEPS
from dask_cgp.engine.rows import Rows
from dask_cgp.errors import ChoiceWarning, FitWarning, counted, warn
from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import ROUNDING, TINY, TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.moments.time_blocks import WideDesign
from dask_cgp.numerics.significance import SURE_Z, bonferroni, normal_scores

# Time: so many rows stand for all, with so many placebos between them and on at most so many
# steps. That gives their spread to 1%.
SAMPLED_ROWS, PLACEBOS = 128, 8192
# A row has at least and at most so many, which give its own spread to 7% and to 3%, unless they
# would hold more values than the last.
FEWEST_PLACEBOS_A_ROW, MOST_PLACEBOS_A_ROW, PLACEBO_VALUES = 96, 512, 2**19
# A placebo is shifted round the record by this share or more, far beyond any delay.
LEAST_SHIFT = 0.25
# Shifts of one record are not independent: all placebos together count as at most so many for each
# step, and one row's as two. Ablation: "placebo check".
SHIFTS_PER_STEP = 10
# A spread under the first is slight. Beyond the second, no correction by a factor can be relied on.
SLIGHT_SPREAD, HOPELESS_SPREAD = 1.1, 2.0
# Under this many steps Wallace's approximation, and with it any q-value, fails in the tail.
FEWEST_STEPS_TO_TRUST = 12
# It is the tail that makes false edges, so the spread is also measured where this share is left.
TAIL = 0.01
# The size of a step's shocks is guessed as a running mean with one of these memories, above one of
# these floors, if that gains so many nats a step. Ablation: "volatility", "one memory".
MEMORIES, FLOORS, LEAST_VOLATILITY_GAIN = (0.5, 0.8, 0.95), (0.05, 0.4), 0.01
# HC3 divides by one less a step's leverage, which is 0 for a step that a term fits alone.
LEAST_KEPT = 0.01
# A term rests on two steps if they carry this share of its evidence. Its two largest coincidences
# then count for a z that is under any bar of a sure term. Ablation: "coincidences".
IN_TWO_STEPS, COINCIDENCE_Z = 0.9, 2.0
# Time: on this many steps float32 pays. It serves if each term keeps this share of its variance.
MANY_STEPS, SINGLE_SHARE = 1500, 1e-6
# Time: so many steps are ruled out at once as holding no new largest value.
STRETCH = 128


@dataclass(frozen=True)
class Placebo:
    spread: float  # of the placebos' z-scores
    corrections: Floats  # what each row's standard errors are multiplied by

    def report(self, steps: int) -> dict[str, Any]:
        """Warn of what the check found, and return the model's attrs on it."""
        trusted = self.spread < HOPELESS_SPREAD and steps >= FEWEST_STEPS_TO_TRUST
        finding = (
            f"Placebo sources, which can drive nothing, scored {self.spread:.2f} times what "
            "chance gives"
        )
        if steps < FEWEST_STEPS_TO_TRUST:
            warn(f"The q-values cannot be trusted: {steps} steps are too few to test edges on.")
        elif not trusted:
            warn(
                f"{finding}. The q-values are corrected for that, but cannot be trusted. Look for "
                "a trend, a season or a break that the series share, and take it out."
            )
        elif corrected := int(np.count_nonzero(self.corrections > 1)):
            warn(
                f"{finding}, up to {self.corrections.max():.2f} by node. The q-values and standard "
                f"errors of the edges into {counted(corrected, 'node')} are corrected for that.",
                ChoiceWarning if self.spread < SLIGHT_SPREAD else FitWarning,
            )
        return {"placebo_spread": self.spread, "trusted": trusted}


class RobustErrors:
    """One row's terms at each step, which say how far its classical standard errors fall short."""

    def __init__(
        self, series: WideDesign, target: int, columns: Ints, moments: Floats, steps: int
    ) -> None:
        """`moments` are over all the `steps`, of which the series may be a sample."""
        self._series, self._terms = series, (target, columns)
        self._powers, self._steps = moments.diagonal(), steps
        self._count = int(np.sum(series.row_steps(np.array([target]))))
        self._by_precision: dict[type, tuple[Floats, Floats, Flags]] = {}

    def inflation(self, swept: Floats, held: Flags) -> Floats:
        """Return what each classical standard error must be multiplied by.

        `swept` is the moments with the `held` regressors swept in. So it holds every term's
        regression on those, and minus the inverse of their own moments.
        """
        inside, count, steps = np.append(held, False), self._count, self._steps
        if min(count, steps) - held.sum() <= 2:  # Too few steps are left to have a variance.
            return np.ones(len(held))
        left = np.where(inside, -1 / swept.diagonal().clip(max=-TINY), swept.diagonal())
        single = count > MANY_STEPS and (left > SINGLE_SHARE * self._powers).all()
        raw, by_coincidence, in_two_steps = self._values(np.float32 if single else float)
        values = swept[:, inside].astype(raw.dtype) @ raw[inside]
        leverage = _subtract_from(raw, inside, values).clip(0) / steps
        # Each term is now orthogonal to the others that are held, and the last row is the residual.
        inflation = _sandwich(values[:-1], values[-1].astype(float), leverage, ~held, count)[1]
        if len(terms := np.flatnonzero(by_coincidence > 1)):
            # A held term's row is scaled by the inverse moments, and the residual lacks it.
            weights = np.divide(swept[-1], -swept.diagonal(), np.zeros(len(inside)), where=inside)
            largest, total, explained = _evidence(values, terms, weights)
            on_two_steps = in_two_steps[terms] | (largest >= IN_TWO_STEPS * total)
            # Other terms may leave so little that its t is far beyond what the raw series give.
            t = np.sqrt(steps * explained / (1 - explained).clip(ROUNDING))
            least = np.maximum(by_coincidence[terms], t / COINCIDENCE_Z)
            inflation[terms] = np.maximum(inflation[terms], on_two_steps * least)
        return inflation

    def _values(self, dtype: type) -> tuple[Floats, Floats, Flags]:
        if dtype not in self._by_precision:
            values = self._series.columns(*self._terms, dtype)
            self._by_precision[dtype] = values, *_coincidences(values, self._count)
        return self._by_precision[dtype]


@kernel
def _subtract_from(values: Floats, inside: Flags, fitted: Floats) -> Floats:
    """Replace each fitted row by what it leaves of the values, or of zero if it is inside.

    Return the sum, at each step, of those inside times their values.
    """
    leverage = np.zeros(values.shape[1])
    for place in range(len(values)):
        row, own = values[place], fitted[place]
        if inside[place]:
            for step in range(len(row)):
                own[step] = -own[step]
                leverage[step] += own[step] * row[step]
        else:
            for step in range(len(row)):
                own[step] = row[step] - own[step]
    return leverage


def _coincidences(values: Floats, steps: int) -> tuple[Floats, Flags]:
    """Return what would hold each term to `COINCIDENCE_Z`, if its two largest steps coincided.

    Flag also the terms that hardly have a third. The target is the last row. If it has no rare
    events, the classical test is right for any term.
    """
    size = max(np.linalg.norm(values[-1]) / np.sqrt(steps), ROUNDING)
    if not np.abs(values[-1]).max() / size > bonferroni(steps):
        return np.ones(len(values) - 1), np.zeros(len(values) - 1, bool)
    largest = _largest_shares(values)
    correlations = largest[:-1] @ largest[-1]
    t = correlations * np.sqrt(steps / (1 - correlations**2).clip(ROUNDING))
    return t / COINCIDENCE_Z, (largest[:-1] ** 2).sum(axis=1) >= IN_TWO_STEPS


@kernel
def _largest_shares(values: Floats) -> Floats:
    """Return the sizes of each row's two largest values, over its norm."""
    shares = np.empty((len(values), 2))
    for place, row in enumerate(values):
        first = second = power = 0.0
        for start in range(0, len(row), STRETCH):
            stretch, above = row[start : start + STRETCH], 0
            for step in range(len(stretch)):
                size = abs(np.float64(stretch[step]))
                power, above = power + size**2, above + int(size > second)
            for step in range(len(stretch) if above else 0):
                size = abs(np.float64(stretch[step]))
                first, second = max(first, size), max(second, min(first, size))
        norm = max(np.sqrt(power), ROUNDING)
        shares[place, 0], shares[place, 1] = second / norm, first / norm
    return shares


@kernel
def _evidence(values: Floats, terms: Ints, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Multiply each of these rows, step by step, by the last plus its own `weights` times itself.

    Return the sum of the two largest products, the sum of all, and the squared correlation. The
    products have the sign that makes their sum positive.
    """
    largest, totals, explained = np.empty(len(terms)), np.empty(len(terms)), np.empty(len(terms))
    residual = values[-1]
    for place, term in enumerate(terms):
        row, total, own_power, rest_power = values[term], 0.0, 0.0, 0.0
        for step in range(len(row)):
            own = np.float64(row[step])
            rest = residual[step] + weights[term] * own
            total += own * rest
            own_power, rest_power = own_power + own**2, rest_power + rest**2
        first = second = -np.inf
        sign = 1.0 if total > 0 else -1.0
        for step in range(len(row)):
            own = np.float64(row[step])
            value = sign * own * (residual[step] + weights[term] * own)
            second = max(second, min(first, value))
            first = max(first, value)
        largest[place], totals[place] = first + second, abs(total)
        explained[place] = total**2 / max(own_power * rest_power, TINY)
    return largest, totals, explained


def volatility_weights(rows: Rows, order: Ints, coefs: csr_array, steps: int) -> Floats | None:
    """Return one over the size of all shocks at each step, if the steps before it can tell that.

    Weights that are known beforehand leave a test valid, even if they are the wrong ones.
    """
    if steps > FEWEST_EXCERPT_STEPS:  # The sandwich does well enough on so many steps.
        return None
    sample = _sample(order)
    sizes, counts = np.sum(
        rows.only(sample).map("Measuring volatility", _shock_sizes, coefs[sample]), axis=0
    )
    if len(sizes) != steps or not sizes.mean() > 0:
        return None
    sizes = np.where(counts > 0, sizes / counts.clip(1), 1.0)
    sizes, guesses = sizes / sizes.mean(), []
    for memory, floor in product(MEMORIES, FLOORS):
        guesses.append(floor + (1 - floor) * _running_mean(sizes, memory))
    # The gain in Laplace's log-likelihood, for each step, over a constant size.
    gains = [1 - np.mean(np.log(guess) + sizes / guess) for guess in guesses]
    if max(gains) < LEAST_VOLATILITY_GAIN + SURE_Z**2 / 2 / steps:  # The second is for chance.
        return None
    roots = 1 / guesses[np.argmax(gains)]
    return roots / np.sqrt(np.mean(roots**2))


def placebo_check(
    rows: Rows, order: Ints, held: csr_array, steps: int, of_sizes: bool = False
) -> Placebo:
    """Test placebos given the terms that are always held, in a sample of rows or else in all.

    Placebos are drawn by each node's place in `order`, so that the input's order changes nothing.
    For tests of shapes, they are the sources' absolute values.
    """
    sample = _sample(order)
    count = int(np.clip(PLACEBOS // len(sample), FEWEST_PLACEBOS_A_ROW, MOST_PLACEBOS_A_ROW))

    def scores(chosen: Ints) -> Floats:
        given = held[chosen], order, count, of_sizes
        return np.concatenate(rows.only(chosen).map("Placebo check", _placebos, *given))

    z = scores(sample)
    row_limit = SLIGHT_SPREAD + SURE_Z / np.sqrt(min(z.shape[1], 2 * steps))
    # On few steps the check is unsure even of a wide spread. That gets no benefit of the doubt, as
    # a spread of 1.2 makes a z of 5 fifty times as common.
    limit = min(1 + SURE_Z / np.sqrt(min(z.size, SHIFTS_PER_STEP * steps)), SLIGHT_SPREAD)
    too_eager, corrections = np.sqrt(np.mean(z**2)) > limit, np.ones(rows.count)
    if too_eager or _row_spreads(z).max() > row_limit:
        spreads = _row_spreads(z if len(z) == rows.count else scores(np.arange(rows.count)))
        # Once the check has failed, a row no longer has the benefit of the doubt.
        corrections = np.where(spreads > (1.0 if too_eager else row_limit), spreads, 1.0)
        corrections *= max(_spread(z / corrections[sample, None]), 1.0) if too_eager else 1.0
    return Placebo(_spread(z), corrections)


def _row_spreads(z: Floats) -> Floats:
    return np.sqrt(np.mean(z**2, axis=1))


def _spread(z: Floats) -> float:
    tail = np.quantile(np.abs(z), 1 - TAIL) / -special.ndtri(TAIL / 2)
    return float(max(np.sqrt(np.mean(z**2)), tail))


def _sample(order: Ints) -> Ints:
    return np.sort(order[:: -(-len(order) // SAMPLED_ROWS)])


def _shock_sizes(design: WideDesign, targets: Ints, coefs: csr_array) -> Floats:
    """Return the sum of the rows' relative sizes at each step, and the number of rows."""
    sizes = np.abs(design.residuals(targets, coefs))
    usual = (sizes.sum(axis=1) / design.row_steps(targets)).clip(TINY_ROOT)
    counted = np.broadcast_to(design.counted(targets), sizes.shape)
    return np.sum([sizes / usual[:, None], counted], axis=1)[:, design.live > 0]


@kernel
def _running_mean(sizes: Floats, memory: float) -> Floats:
    """Return the exponentially weighted mean of the steps before each."""
    means = np.empty(len(sizes))
    means[0] = 1.0
    for step in range(1, len(sizes)):
        means[step] = memory * means[step - 1] + (1 - memory) * sizes[step - 1]
    return means


def _placebos(
    design: WideDesign, targets: Ints, held: csr_array, order: Ints, count: int, of_sizes: bool
) -> Floats:
    longest = min(int(np.count_nonzero(design.live)), PLACEBOS)
    count = min(count, PLACEBO_VALUES // longest)
    scores, dtype = np.zeros((len(targets), count)), np.float32 if longest > MANY_STEPS else float
    for row, target in enumerate(targets):
        live = np.flatnonzero(design.counted(targets[row : row + 1]))[-PLACEBOS:]
        steps, kept = len(live), spans.as_slice(live)
        columns = design.columns(target, held.indices[slice(*held.indptr[row : row + 2])])[:, kept]
        if (freedom := steps - len(columns) - 1) < 2:
            continue
        basis, residual = _regression(columns[:-1], columns[-1])
        leverage, basis = np.einsum("kt,kt->t", basis, basis), basis.astype(dtype, copy=False)
        rng = np.random.default_rng(np.flatnonzero(order == target)[0])
        sources, places = np.unique(rng.choice(order, count), return_inverse=True)
        series = design.columns(target, sources, dtype)[:-1, kept]
        if of_sizes:
            series = np.abs(series) - np.abs(series).mean(axis=1, keepdims=True)
        shifts = rng.integers(least := int(LEAST_SHIFT * steps), steps - least, count)
        rolled = sliding_window_view(np.hstack([series, series]), steps, axis=1)[places, shifts]
        rolled -= (rolled @ basis.T) @ basis
        correlations, ratios = _sandwich(rolled, residual, leverage, np.ones(count, bool), steps)
        t = correlations * np.sqrt(freedom / (1 - correlations**2).clip(ROUNDING)) / ratios
        scores[row] = normal_scores(t, freedom)
    return scores


def _regression(terms: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal (term, step) basis of the terms, and the target's residual."""
    gram = terms @ terms.T
    sizes = np.sqrt(gram.diagonal()).clip(TINY_ROOT)
    factor = np.linalg.cholesky(gram / np.outer(sizes, sizes) + ROUNDING * np.eye(len(gram)))
    basis = (np.linalg.inv(factor) / sizes) @ terms
    residual = target - (basis @ target) @ basis
    return basis, residual - (basis @ residual) @ basis  # Once more, for what rounding left.


@kernel
def _sandwich(
    terms: Floats, residual: Floats, leverage: Floats, added: Flags, steps: int
) -> Floats:
    """Return each term's correlation with the residual, and its HC3 error over the classical.

    The terms are orthogonal to all others. Those to be `added` are yet to join the regression.
    All but `steps` of the columns are zero.
    """
    table, power, freedom = np.empty((2, len(terms))), 0.0, float(steps)
    for step in range(len(residual)):
        power += residual[step] ** 2
        freedom -= leverage[step]
    for k in range(len(terms)):
        term, size, along = terms[k], 0.0, 0.0
        for step in range(len(residual)):
            size += np.float64(term[step]) ** 2
            along += term[step] * residual[step]
        table[0, k], table[1, k] = 0.0, 1.0
        if not size * power > 0:
            continue
        weight, share, robust = added[k] * along / size, added[k] / size, 0.0
        for step in range(len(residual)):
            value = np.float64(term[step])
            kept = max(1.0 - leverage[step] - share * value**2, LEAST_KEPT)
            robust += (value * (residual[step] - weight * value) / kept) ** 2
        classical = (
            size * max(power - weight * along, ROUNDING * power) / max(freedom - added[k], 1.0)
        )
        table[0, k], table[1, k] = (
            along / np.sqrt(size * power),
            np.sqrt(max(robust / classical, 1.0)),
        )
    return table
