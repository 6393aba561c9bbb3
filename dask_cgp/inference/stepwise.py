"""Stepwise regression of a block of rows, which gives each term's t-test given the sure ones.

A row's candidates are the model's terms and what screening against the residual adds. They are
swept in and out of the regression until all that are in, and none that are out, pass their bar.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.inference.calibration import RobustErrors
from dask_cgp.inference.missing_sources import has_a_stand_in, with_sources_seen
from dask_cgp.numerics.arrays import ROUNDING, TINY, TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.jit import NONE, kernel, subkernel
from dask_cgp.numerics.moments.time_blocks import WideDesign
from dask_cgp.numerics.significance import SURE_Z, normal_scores
from dask_cgp.numerics.solvers.penalties import Mask, Penalty
from dask_cgp.numerics.solvers.working_set import Design, WorkingSets, screen
from dask_cgp.numerics.term_columns import Columns
from dask_cgp.options import MOST_LAGS

# On so many steps, one source in each row may pass its bar by chance; on fewer, the square of
# their share of that. Ablation: "higher bars on few steps".
PLENTY_OF_STEPS_TO_TEST = 2500
# Each screening adds so many candidates to a row, up to so often. Ablation: "screening again".
SCREENED, SCREENINGS = 24, 4
# Screening only ranks the candidates, so its gradients may be off by this share of their noise.
RANKING_SLACK = 0.1
# A weaker term has p over 1%, and can be a discovery only if a tenth of all pairs are edges.
NOTEWORTHY_Z = 2.5
# A row is smooth if it leaves under this share of its variance. Whatever correlates so with its
# target is then a candidate. Ablation: "smooth rows".
SMOOTH_SHARE, SMOOTH_CORRELATION = 0.2, 1 / 3
# A source dominates its row at twice the z that is sure.
DOMINANT_Z = 2 * SURE_Z
# A term that has just failed must not pass again by rounding.
HYSTERESIS = 0.999
FIELDS = 4  # The rows of a table of tests.


@dataclass(frozen=True)
class Bars:
    """The z at which a source is sure enough to be held fixed, on each row's steps.

    One that passes by chance takes some of the residual with it and flatters the others, the more
    so in a short record. So that must be rare, beside a row's sure sources.
    """

    layout: Columns
    steps: Ints
    delays: int

    def test(
        self, steps: int, moments: Floats, forced: Flags, columns: Ints, inflation: Floats
    ) -> Floats:
        """Return the table of `_stepwise` for these terms."""
        lags, by_lag = (
            self.layout.split(columns)[0],
            _first_bars(self.layout, max(steps, 1), self.delays),
        )
        return _stepwise(moments, forced, steps, by_lag[lags - 1], lags == 1, inflation)


@lru_cache
def _first_bars(layout: Columns, steps: int, delays: int) -> Floats:
    """Return the bar of a row's first sure source, by lag."""
    shares = 1.0 / np.minimum(np.arange(1, layout.lags + 1), delays) ** 2
    by_chance = min(steps / PLENTY_OF_STEPS_TO_TEST, 1.0) ** 2 * shares / shares[:delays].sum()
    return -special.ndtri(by_chance / layout.nodes / 2)


def stepwise_tests(
    design: Design,
    targets: Ints,
    series: WideDesign,
    members: csr_array,
    penalty: Penalty,
    bars: Bars,
    own_orders: Ints,
    corrections: Floats,
    screening: bool = True,
) -> Floats:
    """Test `members`, and all else worth noting if `screening`.

    The penalty says what is held, and what is barred.
    The rows of the result are each term's target and column, and the table of `_stepwise`.
    """

    def tested(design: Design, series: WideDesign, bars: Bars, rows: Ints) -> Iterator[Floats]:
        given = members[rows], penalty[rows], bars, corrections, screening
        found = _noteworthy(design, targets[rows], *given)
        for target, (columns, forced) in zip(targets[rows].tolist(), found, strict=True):
            row = _Row(design, target, columns, forced, bars, int(bars.steps[target]))
            table, inflation = row.robust_tests(series, corrections[target])
            if own_orders[target] >= MOST_LAGS:
                row.allow_for_dominant_source(table, inflation, own_orders[target])
            table[1] *= inflation
            yield np.vstack([np.full(len(columns), target), columns, table])

    rows = np.arange(len(targets))
    tables = dict(enumerate(tested(design, series, bars, rows)))
    # A row with a stand-in is tested again, on the steps at which its sure sources are seen. That
    # changes which sources are sure, so the steps are chosen once more.
    for is_first in (True, False) if series.least_rms is not None else ():
        steps = (
            _steps_to_keep(series, tables[row], bars.layout, is_first) for row in rows.tolist()
        )
        kept = {row: own for row, own in zip(rows.tolist(), steps, strict=True) if own is not None}
        if not len(rows := np.array(list(kept), int)):
            break
        seen = series.only_at({targets[row]: own for row, own in kept.items()})
        counts = bars.steps.copy()
        counts[targets[rows]] = seen.row_steps(targets[rows])
        tables |= zip(kept, tested(seen, seen, replace(bars, steps=counts), rows), strict=True)
    return np.hstack(list(tables.values()))


def _steps_to_keep(
    series: WideDesign, table: Floats, layout: Columns, only_if_misled: bool
) -> Flags | None:
    """Flag the steps at which a row's sure sources are seen."""
    # A term may be listed without being sure, so those near their bar are looked at too.
    *_, weights, errors, _, sure = table
    if not (table := table[:, (sure > 0) | (np.abs(weights) > SURE_Z * errors)]).size:
        return None
    targets, columns, weights, errors, _, sure = table
    target, columns = int(targets[0]), columns.astype(np.int64)
    sources = layout.split(columns)[1]
    edges = (sources != target) & (sources < layout.nodes)
    order = np.argsort(-np.abs(weights / errors))
    kept = with_sources_seen(series, target, columns[order[(edges & (sure > 0))[order]]])
    is_wanted = not only_if_misled or has_a_stand_in(series, target, columns, edges, kept)
    return kept if is_wanted else None


def partialled(
    series: WideDesign, target: int, held: Ints, terms: Ints
) -> tuple[Floats, Floats, Floats]:
    """Regress a row on both sets of columns.

    Return what the others leave of each of `terms` at each step, the residual, and their weights.
    """
    values = series.columns(target, columns := np.union1d(held, terms))
    moments = values @ values.T
    moments += np.diag(ROUNDING * moments.diagonal() + TINY)
    inverse = np.linalg.inv(moments[:-1, :-1])
    weights, places = inverse @ moments[-1, :-1], np.searchsorted(columns, terms)
    left = inverse[places] / inverse.diagonal()[places, None] @ values[:-1]
    return left, values[-1] - weights @ values[:-1], weights[places]


def plain_tests(moments: Floats, forced: Flags, steps: int, bar: float) -> Floats:
    """Return each regressor's classical z, given the forced ones and those that pass one bar."""
    ones = np.ones(len(forced))
    weights, errors, freedom, _ = _stepwise(moments, forced, steps, bar * ones, ones == 0, ones)
    return normal_scores(weights / errors, freedom)


def forward_tests(values: Floats, forced: Flags, bar: float) -> tuple[Floats, Floats, Flags]:
    """Regress the last of (term, step) values on the forced ones, and on others that pass a bar.

    Return each one's weight, its `_score_tests` given those that are in, and whether it is in.
    """
    moments, inside = values @ values.T / values.shape[1], forced.copy()
    weights, z = _score_tests(values, moments, inside, ~forced)
    for _ in range(2 * np.count_nonzero(~forced)):  # Each may come and go, which ends any cycle.
        weakest = np.where(inside & ~forced, z, np.inf)
        strongest = np.where(inside, 0.0, z)
        if weakest.min() >= HYSTERESIS * bar and strongest.max() <= bar:
            break
        inside[weakest.argmin() if weakest.min() < HYSTERESIS * bar else strongest.argmax()] ^= True
        weights, z = _score_tests(values, moments, inside, ~forced)
    return weights, z, inside


def _score_tests(
    values: Floats, moments: Floats, held: Flags, tried: Flags
) -> tuple[Floats, Floats]:
    """Return each term's weight and the size of its z, given the others that are held.

    A tried term's z is at most the sum of its products with the residual that it would reduce, over
    the root of the sum of their squares. With symmetric shocks its tail is about a normal one's at
    worst (Efron 1969), however few steps carry the term. That of a robust t is far heavier.
    """
    ones, swept = np.ones(len(held)), moments.copy()
    weights, errors, freedom, inside = _stepwise(
        swept, held, values.shape[1], np.inf * ones, ones == 0, ones
    )
    held, rows = np.append(inside > 0, False), np.append(tried, True)
    left = values[rows] * ~held[rows, None] - swept[rows][:, held] @ values[held]
    # The row of a term that is held comes scaled by the inverse of what the others leave of it.
    left /= np.where(held, -swept.diagonal(), 1.0)[rows, None]
    products = left[:-1] * (left[-1] + (weights * inside)[tried, None] * left[:-1])
    z = np.abs(normal_scores(weights / errors, freedom))
    sizes = np.linalg.norm(products, axis=1).clip(TINY_ROOT)
    z[tried] = np.minimum(z[tried], np.abs(products.sum(axis=1)) / sizes)
    return weights, z


@dataclass(frozen=True)
class _Row:
    """One target's terms that are worth noting."""

    design: Design
    target: int
    columns: Ints
    forced: Flags
    bars: Bars
    steps: int

    def robust_tests(self, series: WideDesign, correction: float) -> tuple[Floats, Floats]:
        """Return the table of `_stepwise`, and what its standard errors must be multiplied by."""
        moments = self.design.moments(self.target, self.columns)
        robust = RobustErrors(series, self.target, self.columns, moments, self.steps)

        def inflation_of(table: Floats, swept: Floats) -> Floats:
            return correction * robust.inflation(swept, table[-1] > 0)

        classical = np.full(len(self.columns), correction)
        table = self.bars.test(
            self.steps, swept := moments.copy(), self.forced, self.columns, classical
        )
        inflation = inflation_of(table, swept)
        # A term that only its classical error made sure of fits noise, and flatters the others.
        # Ablation: "select again".
        again = self.bars.test(
            self.steps, swept := moments.copy(), self.forced, self.columns, inflation
        )
        if _lost_a_term(table, again):
            return again, inflation_of(again, swept)
        return table, inflation

    def allow_for_dominant_source(self, table: Floats, inflation: Floats, own_order: int) -> None:
        """Test the other terms again, given as many lags of a dominant source as of the target.

        Long own lags also filter what that source brought, and its lags must undo that. Cut short,
        they leave its rhythms in the residual, where any series that shares them seems to act.
        Ablation: "dominant source".
        """
        layout, (weights, errors, freedom, _) = self.bars.layout, table
        sources = layout.split(self.columns)[1]
        z = np.abs(normal_scores(weights / errors / inflation, freedom))
        z *= (sources != self.target) & (sources < layout.nodes)
        if not z.max(initial=0) > DOMINANT_Z:
            return
        dominant = sources[z.argmax()]
        past = layout.at(np.arange(min(own_order, layout.lags)) + 1, dominant)
        columns = np.union1d(self.columns, past)
        places, others = np.searchsorted(columns, self.columns), sources != dominant
        forced, widened = _among(columns, past), np.ones(len(columns))
        forced[places] |= self.forced
        widened[places] = inflation
        again = self.bars.test(
            self.steps, self.design.moments(self.target, columns), forced, columns, widened
        )
        table[:-1, others] = again[:-1, places[others]]


def _lost_a_term(before: Floats, after: Floats) -> bool:
    return bool((after[-1] < before[-1]).any())


def _noteworthy(
    design: Design,
    targets: Ints,
    members: csr_array,
    penalty: Penalty,
    bars: Bars,
    corrections: Floats,
    screening: bool,
) -> list[tuple[Ints, Flags]]:
    """Return each row's members and what else comes near its bar, and which of those are held."""
    mask, kept = penalty.mask, np.arange(members.shape[1])
    if mask and mask.allows and (narrow := design.narrowed(np.unique(mask.entries.indices))):
        design, kept = narrow
        penalty, members = penalty.of_regressors(kept), members[:, kept]
    assert penalty.reductions is not None
    held = np.split(penalty.reductions.indices, penalty.reductions.indptr[1:-1])
    weights = np.where(np.isfinite(penalty.weights), design.rms().clip(TINY_ROOT), np.inf)
    penalty, rows = replace(penalty, weights=weights), np.arange(len(targets))
    sets = WorkingSets(members, penalty)
    noted = [sets.index[row, : sets.size[row]].copy() for row in rows]
    if not screening:
        return [(kept[columns], _among(columns, held[row])) for row, columns in enumerate(noted)]
    smooth = _screen_smooth_rows(design, targets, members, sets, penalty)
    found, errors = [(kept[:0], kept[:0] > 0)] * len(rows), np.zeros(len(rows))

    def select(row: int) -> bool:
        """Run the row's stepwise regression. Say whether that may have brought more to light."""
        target, own = targets[row], slice(sets.size[row])
        columns, steps = sets.index[row, own], max(int(bars.steps[target]), 1)
        forced, moments = _among(columns, held[row]), design.moments(target, columns)
        inflation = np.full(len(columns), corrections[target])
        weights, spreads, _, sure = bars.test(steps, moments, forced, kept[columns], inflation)
        wanted = _among(columns, noted[row]) | (np.abs(weights) > NOTEWORTHY_Z * spreads)
        found[row] = kept[columns[wanted]], forced[wanted]
        before, errors[row] = errors[row], np.sqrt(max(moments[-1, -1], TINY) / steps)
        changed = ((sure > 0) != (sets.coef[row, own] != 0)).any()
        sets.coef[row, own], sets.neg_grad[row, own] = weights * sure, np.inf
        # A likelihood ratio. Less than a dominant source's hardly moves the residual.
        gain = 2 * steps * np.log(max(before / errors[row], 1.0))
        return bool(changed and (gain > DOMINANT_Z**2 or row in smooth))

    for row in rows.tolist():
        select(row)
    layout = Columns(bars.layout.lags, len(kept) // bars.layout.lags)  # of the sources kept
    for _ in range(SCREENINGS):
        limits = np.full(len(rows), SCREENED)
        screen(design, targets[rows], sets, rows, errors[rows] / 2, penalty, limits, RANKING_SLACK)
        _try_other_delays(sets, np.intersect1d(rows, smooth), layout, penalty.mask)
        if not (rows := rows[[select(row) for row in rows.tolist()]]).size:
            break
    return found


def _among(columns: Ints, chosen: Ints) -> Flags:
    return (columns[:, None] == chosen).any(axis=1)


def _screen_smooth_rows(
    design: Design, targets: Ints, members: csr_array, sets: WorkingSets, penalty: Penalty
) -> Ints:
    """Return the rows whose past explains nearly all, and admit what follows their targets.

    There a true source is nearly a mix of the terms that are in, and the residual hardly shows it.
    """
    power = design.mean_squares(targets, csr_array(members.shape))
    if (rows := np.flatnonzero(design.mean_squares(targets, members) < SMOOTH_SHARE * power)).size:
        sets.coef[rows], sets.neg_grad[rows] = 0.0, np.inf
        limits, least = np.full(len(rows), 2 * SCREENED), SMOOTH_CORRELATION * np.sqrt(power[rows])
        screen(design, targets[rows], sets, rows, least, penalty, limits, RANKING_SLACK)
    return rows


def _try_other_delays(sets: WorkingSets, rows: Ints, layout: Columns, mask: Mask | None) -> None:
    """Beside each source that is in, try it at lag 1, a step sooner and a step later.

    A smooth source at the wrong delay stands in so well that no residual points to the right one.
    Ablation: "other delays".
    """
    if not rows.size:
        return
    row, column = sets.coefficients(rows).tocoo().coords
    lag, source = layout.split(column)
    column = layout.at(np.clip([np.ones_like(lag), lag - 1, lag + 1], 1, layout.lags), source)
    row, is_open = np.broadcast_to(row, column.shape), np.isfinite(sets.weights[column])
    entries = np.ones(is_open.sum()), (row[is_open], column[is_open])
    near = csr_array(entries, (len(rows), layout.width))
    sets.admit(rows, near if mask is None else mask.of_rows(rows).allowed(near))


@kernel
def _stepwise(
    moments: Floats, forced: Flags, steps: int, bars: Floats, eases: Flags, inflation: Floats
) -> Floats:
    """Return each regressor's weight, standard error and degrees of freedom, and whether it is in.

    `moments` holds the regressors, then the target. Those that are in are left swept. A bar that
    `eases` lets as much more pass by chance as there are sure sources.
    """
    size, count = len(forced), 0
    floors, room = np.empty(size + 1), np.empty(size + 1)
    inside, table = np.empty(size, np.bool_), np.empty((FIELDS, size))
    for j in range(size + 1):
        floors[j] = max(moments[j, j] * ROUNDING / 2, TINY)
    for j in range(size):
        moments[j, j], inside[j] = moments[j, j] * (1 + ROUNDING), False
    for j in range(size):
        if forced[j] and moments[j, j] > floors[j] and 2 * count < steps:
            _sweep_operator(moments, inside, j, room)
            count += 1
    sure = 0
    for _ in range(4 * size + 1):  # Each term may come and go twice, which ends any cycle.
        left = max(moments[size, size], floors[size])
        weakest, strongest, lowest, highest = NONE, NONE, HYSTERESIS, 0.0
        for j in range(size):
            freedom = max(steps - count - (1.0 if inside[j] else 2.0), 1.0)
            weight, variance = 0.0, np.inf
            if inside[j]:
                weight, variance = moments[size, j], left * -moments[j, j] / freedom
            elif moments[j, j] > floors[j]:
                weight = moments[size, j] / moments[j, j]
                rest = max(left - weight * moments[size, j], floors[size])
                variance = rest / moments[j, j] / freedom
            table[0, j], table[1, j] = weight, np.sqrt(variance)
            table[2, j], table[-1, j] = freedom, inside[j]
            # Multiplying a normal tail by m takes about 2 log m off the square of its bar.
            others = max(sure - inside[j], 0) if eases[j] else 0
            bar = np.sqrt(max(bars[j] ** 2 - 2 * np.log1p(others), SURE_Z**2)) * inflation[j]
            height = np.sqrt((freedom - 0.5) * np.log1p(weight**2 / variance / freedom)) / bar
            if inside[j] and not forced[j] and height < lowest:
                weakest, lowest = j, height
            if not inside[j] and height > 1 and height * bar > highest:
                strongest, highest = j, height * bar
        if weakest < 0 and (strongest < 0 or 2 * count >= steps):
            break
        j, change = (weakest, -1) if weakest >= 0 else (strongest, 1)
        _sweep_operator(moments, inside, j, room)
        count, sure = count + change, sure + change * (not forced[j])
    for a in range(size + 1):
        for b in range(a):
            moments[b, a] = moments[a, b]
    return table


@subkernel
def _sweep_operator(moments: Floats, inside: Flags, j: int, column: Floats) -> None:
    """Sweep regressor j into the regression, or back out of it (Goodnight 1979).

    Only the lower triangle is kept up. `column` is room to work in.
    """
    pivot = moments[j, j]
    for a in range(len(column)):
        column[a] = moments[max(a, j), min(a, j)]
    for a in range(len(column)):
        factor, row = column[a] / pivot, moments[a]
        for b in range(a + 1):
            row[b] -= factor * column[b]
    for a in range(len(column)):
        moments[max(a, j), min(a, j)] = column[a] / (-pivot if inside[j] else pivot)
    moments[j, j] = -1.0 / pivot
    inside[j] = not inside[j]
