"""Stepwise regression of a block of rows, which gives each term's t-test given the sure ones.

A row's candidates are the model's terms and what screening against the residual adds. They are
swept in and out of the regression until all that are in, and none that are out, pass their bar.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.inference.missing_sources import has_a_stand_in, with_sources_seen
from dask_cgp.inference.robust_errors import robust_inflation
from dask_cgp.numerics.arrays import ROUNDING, TINY, TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.jit import NONE, kernel, subkernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import Design, next_square
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.significance import DOMINANT_Z, SURE_Z, bonferroni, normal_scores
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.solvers.working_set import WorkingSets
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
    searched: int = 0  # the nodes that were searched, if the layout has only some of them

    def test(
        self, targets: Ints, members: Members, moments: Floats, forced: Flags, inflation: Floats
    ) -> Floats:
        """Return the table of `_stepwise` for these members. The moments are left swept."""
        layout, steps = self.layout, self.steps[targets].astype(np.int64)
        shares = 1.0 / np.minimum(np.arange(1, layout.lags + 1), self.delays) ** 2
        by_chance = np.minimum(steps.clip(1) / PLENTY_OF_STEPS_TO_TEST, 1.0) ** 2
        by_chance = np.outer(by_chance, shares / shares[: self.delays].sum())
        lags = layout.split(members.indices)[0]
        by_chance /= self.searched or layout.nodes
        first_bars = -special.ndtri(by_chance / 2)[members.rows, lags - 1]
        return _stepwise_rows(
            moments, members.indptr, forced, steps, first_bars, lags == 1, inflation
        )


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
    The rows of the result are each term's target and column, the table of `_stepwise`, and whether
    the term is one of more than its row's steps can tell apart.
    """

    def tested(design: Design, series: WideDesign, bars: Bars, rows: Ints) -> Floats:
        own, tables = targets[rows], []
        given = members[rows], penalty[rows], bars, corrections, screening
        noted, forced = _noteworthy(design, own, *given)
        for batch_rows, entries, batch in noted.batches():
            terms = _Terms(design, own[batch_rows], batch, forced[entries], bars)
            table, inflation = terms.robust_tests(series, corrections)
            terms.allow_for_dominant_sources(table, inflation, own_orders)
            is_crowded = terms.allow_for_shared_claims(table, inflation)
            table[1] *= inflation
            tables.append(np.vstack([table, is_crowded]))
        return np.vstack([own[noted.rows], noted.indices, np.hstack(tables)])

    rows = np.arange(len(targets))
    table = tested(design, series, bars, rows)
    # A row with a stand-in is tested again, on the steps at which its sure sources are seen. That
    # changes which sources are sure, so the steps are chosen once more.
    for is_first in (True, False) if series.least_rms is not None else ():
        tables = (table[:, table[0] == target] for target in targets[rows])
        steps = (_steps_to_keep(series, own, bars.layout, is_first) for own in tables)
        kept = {row: own for row, own in zip(rows.tolist(), steps, strict=True) if own is not None}
        if not len(rows := np.array(list(kept), int)):
            break
        seen = series.only_at({targets[row]: own for row, own in kept.items()})
        counts = bars.steps.copy()
        counts[targets[rows]] = seen.row_steps(targets[rows])
        again = tested(seen, seen, replace(bars, steps=counts), rows)
        table = np.hstack([table[:, ~np.isin(table[0], targets[rows])], again])
        table = table[:, np.argsort(table[0], kind="stable")]
    return table


def _steps_to_keep(
    series: WideDesign, table: Floats, layout: Columns, only_if_misled: bool
) -> Flags | None:
    """Flag the steps at which a row's sure sources are seen."""
    # A term may be listed without being sure, so those near their bar are looked at too.
    _, _, weights, errors, _, sure, _ = table
    if not (table := table[:, (sure > 0) | (np.abs(weights) > SURE_Z * errors)]).size:
        return None
    targets, columns, weights, errors, _, sure, _ = table
    target, columns = int(targets[0]), columns.astype(np.int64)
    sources = layout.split(columns)[1]
    edges = (sources != target) & (sources < layout.nodes)
    order = np.argsort(-np.abs(weights / errors))
    kept = with_sources_seen(series, target, columns[order[(edges & (sure > 0))[order]]])
    is_wanted = not only_if_misled or has_a_stand_in(series, target, columns, edges, kept)
    return kept if is_wanted else None


def robust_scores(
    series: WideDesign, members: Members, forced: Flags, bars: Bars, corrections: Floats
) -> Floats:
    """Return the size of each member's z, in the design's first rows. No others are sought."""
    terms = _Terms(series, np.arange(len(corrections)), members, forced, bars)
    return _sizes_of_z(*terms.robust_tests(series, corrections))


def plain_tests(moments: Floats, forced: Flags, steps: int, bar: float) -> Floats:
    """Return each regressor's classical z, given the forced ones and those that pass one bar."""
    weights, errors, freedom, _ = _under_one_bar(moments, forced, steps, bar)
    return normal_scores(weights / errors, freedom)


def _under_one_bar(moments: Floats, forced: Flags, steps: int, bar: float) -> Floats:
    """Return the table of `_stepwise` for one row, and leave its square of moments swept."""
    ones, row = np.ones(len(forced)), (moments.reshape(-1), np.array([0, len(forced)]))
    return _stepwise_rows(*row, forced, np.array([steps]), bar * ones, ones == 0, ones)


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
    swept = moments.copy()
    weights, errors, freedom, inside = _under_one_bar(swept, held, values.shape[1], np.inf)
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
class _Terms:
    """The terms that are worth noting, of a few rows."""

    design: Design
    targets: Ints
    members: Members
    forced: Flags
    bars: Bars

    def robust_tests(self, series: WideDesign, corrections: Floats) -> tuple[Floats, Floats]:
        """Return the table of `_stepwise`, and what its standard errors must be multiplied by."""
        targets, members = self.targets, self.members
        moments, classical = self.design.row_moments(targets, members), corrections[targets]
        classical, steps = classical[members.rows], self.bars.steps[targets]
        table = self.bars.test(targets, members, swept := moments.copy(), self.forced, classical)
        inflation = classical * robust_inflation(
            series, targets, members, swept, table[-1] > 0, steps
        )
        # A term that only its classical error made sure of fits noise, and flatters the others.
        # Ablation: "select again".
        again = self.bars.test(targets, members, moments, self.forced, inflation)
        if (is_changed := members.any_by_row(_are_lost(table, again))).any():
            anew = robust_inflation(
                series, targets, members, moments, again[-1] > 0, steps * is_changed
            )
            changed = is_changed[members.rows]
            return np.where(changed, again, table), np.where(changed, classical * anew, inflation)
        return table, inflation

    def allow_for_dominant_sources(
        self, table: Floats, inflation: Floats, own_orders: Ints
    ) -> None:
        """Test a row's other terms again, given as many lags of a dominant source as of its target.

        Long own lags also filter what that source brought, and its lags must undo that. Cut short,
        they leave its rhythms in the residual, where any series that shares them seems to act.
        Ablation: "dominant source".
        """
        layout, row = self.bars.layout, self.members.rows
        sources, z = layout.split(self.members.indices)[1], _sizes_of_z(table, inflation)
        has_long_past = own_orders[self.targets[row]] >= MOST_LAGS
        rows, strongest = self._strongest(self._is_edge & has_long_past & (z > DOMINANT_Z), z)
        if not rows.size:
            return
        dominant = sources[strongest]
        place, lag = np.nonzero(np.arange(layout.lags) < own_orders[self.targets[rows], None])
        entries, again = self._given(rows, place, layout.at(lag + 1, dominant[place]), inflation)
        others = sources[entries] != np.repeat(dominant, self.members.sizes[rows])
        table[:-1, entries[others]] = again[:-1, others]

    def allow_for_shared_claims(self, table: Floats, inflation: Floats) -> Flags:
        """Guard a row whose significant sources claim more than its whole residual. Flag those.

        On few steps a source can be listed without being sure, and so can all that look like it,
        each for the same part of the residual. Together they would interpolate the row. So each is
        tested given the strongest too, and keeps the weaker result. Ablation: "shared claims".
        """
        weights, errors, freedom, sure = table
        t, z, row = weights / errors / inflation, _sizes_of_z(table, inflation), self.members.rows
        is_unsure = self._is_edge & (sure == 0)
        is_crowded = is_unsure & (z > bonferroni(self.bars.layout.nodes))
        claims = np.bincount(row, is_crowded * t**2 / (t**2 + freedom), len(self.targets))
        is_crowded &= claims[row] > 1
        rows, strongest = self._strongest(is_crowded, z)
        if rows.size:
            given = np.arange(len(rows)), self.members.indices[strongest]
            entries, again = self._given(rows, *given, inflation)
            is_unsure[strongest] = False
            is_weaker = is_unsure[entries] & (_sizes_of_z(again, inflation[entries]) < z[entries])
            table[:-1, entries[is_weaker]] = again[:-1, is_weaker]
        return is_crowded

    @property
    def _is_edge(self) -> Flags:
        sources = self.bars.layout.split(self.members.indices)[1]
        return (sources != self.targets[self.members.rows]) & (sources < self.bars.layout.nodes)

    def _strongest(self, among: Flags, z: Floats) -> tuple[Ints, Ints]:
        """Return the rows that have any of these members, and the place of each one's strongest."""
        places = np.flatnonzero(among)[np.argsort(-z[among], kind="stable")]
        rows, first = np.unique(self.members.rows[places], return_index=True)
        return rows, places[first]

    def _given(
        self, rows: Ints, place: Ints, columns: Ints, inflation: Floats
    ) -> tuple[Ints, Floats]:
        """Test some rows again, and hold these further columns in the rows at these places.

        Return the places of those rows' members, and their table.
        """
        targets, entries, old = (
            self.targets[rows],
            self.members.entries_of(rows),
            self.members.of_rows(rows),
        )
        new = old.with_more(place, columns)
        places = new.places(old.rows, old.indices)
        forced, widened = np.zeros(len(new.indices), bool), np.ones(len(new.indices))
        forced[places], widened[places] = self.forced[entries], inflation[entries]
        forced[new.places(place, columns)] = True
        table = self.bars.test(targets, new, self.design.row_moments(targets, new), forced, widened)
        return entries, table[:, places]


def _sizes_of_z(table: Floats, inflation: Floats) -> Floats:
    weights, errors, freedom, _ = table
    return np.abs(normal_scores(weights / errors / inflation, freedom))


def _are_lost(before: Floats, after: Floats) -> Flags:
    return after[-1] < before[-1]


def _noteworthy(
    design: Design,
    targets: Ints,
    members: csr_array,
    penalty: Penalty,
    bars: Bars,
    corrections: Floats,
    screening: bool,
) -> tuple[Members, Flags]:
    """Return each row's members and what else comes near its bar, and which of those are held."""
    mask, kept = penalty.mask, np.arange(members.shape[1])
    if mask and mask.allows and (narrow := design.narrowed(np.unique(mask.entries.indices))):
        design, kept = narrow
        penalty, members = penalty.of_regressors(kept), members[:, kept]
    weights = np.where(np.isfinite(penalty.weights), design.rms().clip(TINY_ROOT), np.inf)
    sets = WorkingSets(members, replace(penalty, weights=weights))
    found, held = sets.members, sets.members.where(sets.share < 1)
    if screening:
        found = found.with_more(*_Search(design, targets, sets, kept, bars, corrections).run())
    return Members(found.indptr, kept[found.indices]), held.has(found.rows, found.indices)


@dataclass(frozen=True)
class _Search:
    """Screening and stepwise selection, in turn, for a block of rows."""

    design: Design
    targets: Ints
    sets: WorkingSets
    columns: Ints  # of each of the design's regressors, in the layout of the bars
    bars: Bars
    corrections: Floats

    def run(self) -> tuple[Ints, Ints]:
        """Return the rows and the columns of the terms that are noteworthy in the end."""
        rows, smooth = np.arange(len(self.targets)), self._screen_smooth_rows()
        steps, found = self.bars.steps[self.targets].clip(1), np.empty((2, 0), int)
        errors = self._select(rows)[0]
        for _ in range(SCREENINGS):
            self._screen(rows, np.sqrt(errors / steps[rows]) / 2, SCREENED)
            self._try_other_delays(np.intersect1d(rows, smooth))
            before, (errors, is_changed, noted) = errors, self._select(rows)
            found = np.hstack([found[:, ~np.isin(found[0], rows)], noted])
            gains = steps[rows] * np.log(before / errors)  # a likelihood ratio
            goes_on = is_changed & ((gains > DOMINANT_Z**2) | np.isin(rows, smooth))
            rows, errors = rows[goes_on], errors[goes_on]
            if not rows.size:
                break
        return found[0], found[1]

    def _select(self, rows: Ints) -> tuple[Floats, Flags, Ints]:
        """Run these rows' stepwise regressions, and give the sets the weights of the sure terms.

        Return the mean squared residuals, whether each row's sure terms have changed, and the rows
        and the columns of the noteworthy terms.
        """
        sets, targets = self.sets, self.targets[rows]
        members, places = sets.members.of_rows(rows), sets.members.entries_of(rows)
        forced, inflation = sets.share[places] < 1, self.corrections[targets][members.rows]
        table, errors = np.empty((FIELDS, len(places))), np.empty(len(rows))
        for own, entries, batch in members.batches():
            moments = self.design.row_moments(targets[own], batch)
            terms = Members(batch.indptr, self.columns[batch.indices])
            given = moments, forced[entries], inflation[entries]
            table[:, entries] = self.bars.test(targets[own], terms, *given)
            errors[own] = moments[batch.moment_bounds[1:] - 1]
        weights, spreads, _, sure = table
        is_changed = members.any_by_row((sure > 0) != (sets.coef[places] != 0))
        sets.coef[places], is_noted = weights * sure, np.abs(weights) > NOTEWORTHY_Z * spreads
        noted = np.array([rows[members.rows], members.indices])[:, is_noted]
        return errors.clip(TINY), is_changed, noted

    def _screen(self, rows: Ints, floors: Floats, count: int) -> None:
        given = rows, floors, np.full(len(rows), count), RANKING_SLACK * floors
        entering = self.sets.shortlists(self.design, self.targets[rows], *given).members()
        self.sets.admit(rows[entering.rows], entering.indices)

    def _screen_smooth_rows(self) -> Ints:
        """Return the rows whose past explains nearly all, and admit what follows their targets.

        There a true source is nearly a mix of the terms that are in, and no residual shows it well.
        """
        coefs = self.sets.coefficients(np.arange(len(self.targets)))
        power = self.design.mean_squares(self.targets, csr_array(coefs.shape))
        rows = np.flatnonzero(self.design.mean_squares(self.targets, coefs) < SMOOTH_SHARE * power)
        if rows.size:
            self.sets.coef[self.sets.members.entries_of(rows)] = 0.0
            self._screen(rows, SMOOTH_CORRELATION * np.sqrt(power[rows]), 2 * SCREENED)
        return rows

    def _try_other_delays(self, rows: Ints) -> None:
        """Beside each source that is in, try it at lag 1, a step sooner and a step later.

        A smooth source at the wrong delay stands in so well that no residual points to the right
        one. Ablation: "other delays".
        """
        if not rows.size:
            return
        lags = self.bars.layout.lags
        layout, inside = Columns(lags, len(self.columns) // lags), self.sets.coefficients(rows)
        lag, source = layout.split(inside.indices)
        column = layout.at(np.clip([np.ones_like(lag), lag - 1, lag + 1], 1, lags), source)
        row = np.broadcast_to(np.repeat(rows, np.diff(inside.indptr)), column.shape)
        is_open = self.sets.penalty.allows(row, column)
        self.sets.admit(row[is_open], column[is_open])


@kernel
def _stepwise_rows(
    moments: Floats,
    indptr: Ints,
    forced: Flags,
    steps: Ints,
    bars: Floats,
    eases: Flags,
    inflation: Floats,
) -> Floats:
    table = np.empty((FIELDS, len(forced)))
    for row in range(len(steps)):
        square, moments = next_square(moments, indptr, row)
        own = slice(indptr[row], indptr[row + 1])
        _stepwise(
            square, forced[own], steps[row], bars[own], eases[own], inflation[own], table[:, own]
        )
    return table


@subkernel
def _stepwise(
    moments: Floats,
    forced: Flags,
    steps: int,
    bars: Floats,
    eases: Flags,
    inflation: Floats,
    table: Floats,
) -> None:
    """Fill in each regressor's weight, standard error and degrees of freedom, and whether it is in.

    `moments` holds the regressors, then the target. Those that are in are left swept. A bar that
    `eases` lets as much more pass by chance as there are sure sources.
    """
    size, count = len(forced), 0
    floors, room = np.empty(size + 1), np.empty(size + 1)
    inside = np.empty(size, np.bool_)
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
        # Multiplying a normal tail by m takes about 2 log m off the square of its bar.
        eased_outside, eased_inside = 2 * np.log1p(sure), 2 * np.log1p(max(sure - 1, 0))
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
            eased = eases[j] * (eased_inside if inside[j] else eased_outside)
            bar = np.sqrt(max(bars[j] ** 2 - eased, SURE_Z**2)) * inflation[j]
            # A z is less than its t, so most terms need no logarithm.
            if forced[j] if inside[j] else weight**2 <= variance * bar**2:
                continue
            height = np.sqrt((freedom - 0.5) * np.log1p(weight**2 / variance / freedom)) / bar
            if inside[j] and height < lowest:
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


@subkernel
def _sweep_operator(moments: Floats, inside: Flags, j: int, column: Floats) -> None:
    """Sweep regressor j into the regression, or back out of it (Goodnight 1979).

    Only the lower triangle is kept up. `column` is room to work in.
    """
    inverse = 1.0 / moments[j, j]
    for a in range(len(column)):
        column[a] = moments[max(a, j), min(a, j)]
    for a in range(len(column)):
        factor, row = column[a] * inverse, moments[a]
        for b in range(a + 1):
            row[b] -= factor * column[b]
    for a in range(len(column)):
        moments[max(a, j), min(a, j)] = column[a] * (-inverse if inside[j] else inverse)
    moments[j, j] = -inverse
    inside[j] = not inside[j]
