"""Make the tests hold where their classical assumptions do not.

- Where all series are calm or wild together, steps are weighted by the inverse of that variance.
- A placebo is a source shifted by about half the record. It keeps all its habits but cannot drive
  anything, so its z should be standard normal. If those come out wider, so do the real tests'.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.engine.routes import FEWEST_EXCERPT_STEPS
from dask_cgp.engine.rows import Rows
from dask_cgp.errors import ChoiceWarning, FitWarning, counted, warn
from dask_cgp.inference.robust_errors import power_and_freedom, sandwich
from dask_cgp.numerics.arrays import ROUNDING, TINY, TINY_ROOT, Floats, Ints
from dask_cgp.numerics.jit import TRUE, ZERO, kernel, subkernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.moments.window_products import (
    Windows,
    add_products,
    counted_spans,
    take_spans,
)
from dask_cgp.numerics.significance import SURE_Z, normal_scores
from dask_cgp.numerics.solvers.lasso import factorise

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
# Time: so many placebos are regressed at once.
PLACEBOS_AT_ONCE = 16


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
        given = held[chosen], order, np.argsort(order), count, of_sizes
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
    design: WideDesign,
    targets: Ints,
    held: csr_array,
    order: Ints,
    places: Ints,
    count: int,
    of_sizes: bool,
) -> Floats:
    """Return (row, placebo) z-scores, on each row's last steps. `places` undoes the `order`."""
    count = min(count, PLACEBO_VALUES // min(int(np.count_nonzero(design.live)), PLACEBOS))
    steps = np.full(len(targets), design.row_steps(targets)).clip(max=PLACEBOS).astype(np.int64)
    sources, shifts = np.empty((2, len(targets), count), np.int64)
    for row, least in enumerate((LEAST_SHIFT * steps).astype(int).tolist()):
        rng = np.random.default_rng(places[targets[row]])
        sources[row] = order[rng.integers(len(order), size=count)]
        shifts[row] = rng.integers(least, steps[row] - least, count)
    own = Members.of(held)
    columns = np.insert(own.indices, np.repeat(own.indptr[1:], count), sources.ravel())
    t, freedom = np.zeros(sources.shape), steps - own.sizes - 2
    for rows, _, windows in design.windows(targets, Members.of_sizes(own.sizes + count, columns)):
        _test_placebos(windows, steps[rows], freedom[rows], shifts[rows], of_sizes, t[rows])
    return normal_scores(t, freedom.clip(1)[:, None])


@kernel
def _test_placebos(
    windows: Windows, steps: Ints, freedom: Ints, shifts: Ints, of_sizes: bool, t: Floats
) -> None:
    """Fill in the robust t of each row's last members, each shifted round, given its others."""
    series, nodes, starts, indptr, present, live = windows
    count = shifts.shape[1]
    for row in range(len(t)):
        if freedom[row] < 2:
            continue
        spans, extra = counted_spans(windows, row, ZERO, len(live))
        extra -= steps[row]
        for span in spans:  # Only the last steps are kept.
            cut = min(extra, span[1] - span[0])
            span[0], extra = span[0] + cut, extra - cut
        first = indptr[row + 1] - count
        basis, residual = np.empty((first - indptr[row], steps[row])), np.empty((1, steps[row]))
        for place, term in enumerate(range(indptr[row], first)):
            take_spans(series[nodes[term], starts[term] :], live, spans, basis[place])
        take_spans(present[row], live, spans, residual[0])
        leverage = _orthonormalise(basis)
        for _ in range(2):  # The second time is for what rounding left.
            _project_off(residual, basis)
        power, left = power_and_freedom(residual[0], leverage, steps[row])
        plain, rolled = np.empty(steps[row]), np.empty((PLACEBOS_AT_ONCE, steps[row]))
        for top in range(0, count, PLACEBOS_AT_ONCE):
            group = rolled[: count - top]
            for place, term in enumerate(range(first + top, first + top + len(group))):
                take_spans(series[nodes[term], starts[term] :], live, spans, plain)
                _roll(plain, shifts[row, top + place], of_sizes, group[place])
            _project_off(group, basis)
            for place in range(len(group)):
                r, ratio = sandwich(group[place], residual[0], leverage, TRUE, power, left)
                t[row, top + place] = r * np.sqrt(freedom[row] / max(1 - r**2, ROUNDING)) / ratio


@subkernel
def _roll(values: Floats, shift: int, of_sizes: bool, out: Floats) -> None:
    """Copy values from the shift on, and round to the start; or else their centred sizes."""
    late, early, end = values[shift:], values[:shift], out[len(values) - shift :]
    for step in range(len(late)):
        out[step] = late[step]
    for step in range(len(early)):
        end[step] = early[step]
    if of_sizes:
        total = 0.0
        for step in range(len(out)):
            total += abs(out[step])
        for step in range(len(out)):
            out[step] = abs(out[step]) - total / len(out)


@subkernel
def _orthonormalise(terms: Floats) -> Floats:
    """Turn (term, step) values into an orthonormal basis, and return each step's leverage."""
    size, width = terms.shape
    gram, factor, leverage = np.zeros((size, size)), np.empty((size, size)), np.zeros(width)
    add_products(terms, gram)
    for a in range(size):
        for b in range(a):
            gram[b, a] = gram[a, b]
        gram[a, a] += ROUNDING * gram[a, a] + TINY
    factorise(gram, np.arange(size), factor, size)
    for a in range(size):
        own = terms[a]
        for b in range(a):
            weight, other = factor[b, a], terms[b]
            for step in range(width):
                own[step] -= weight * other[step]
        scale = 1 / factor[a, a]
        for step in range(width):
            own[step] *= scale
            leverage[step] += own[step] ** 2
    return leverage


@subkernel
def _project_off(rows: Floats, basis: Floats) -> None:
    fitted = np.dot(np.dot(rows, basis.T), basis)
    for row in range(len(rows)):
        for step in range(rows.shape[1]):
            rows[row, step] -= fitted[row, step]
