"""Lone wild readings, which are replaced by the mean of their neighbours.

A bad reading comes alone, in calm surroundings, and nothing explains it or follows from it. A rare
event looks the same but for its effects, and is the best evidence of an edge that there is.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from dask_cgp.domains import is_auto
from dask_cgp.errors import FitWarning, counted, listing, warn
from dask_cgp.numerics.arrays import TILE_VALUES, TINY_ROOT, Flags, Floats, Ints
from dask_cgp.numerics.signals import carry_of, mean_of_known, residuals, standardized
from dask_cgp.numerics.significance import HIGH_QUANTILE, NORMAL_MAD, SURE_Z, bonferroni
from dask_cgp.numerics.spectral_lines import CALENDAR_PERIODS
from dask_cgp.options import LONGEST_DELAY
from dask_cgp.treatments.treatment import Decision, Description, Names, Steps, Treatment
from dask_cgp.treatments.whole_record import (
    FEWEST_STEPS_TO_TREAT,
    TOO_FEW_STEPS,
    NodeRecords,
    Record,
    driver_lags,
)

# In robust standard deviations of a step's change. Normal noise puts about one reading in ten
# million this far from both its neighbours.
SPIKE_LIMIT = 4.5
# Spikes are a node's habit if this share come beside other large changes. Ablation: "bursts".
IN_BURSTS = 1 / 3
# Time: each source that is tested costs a product with all series at every delay.
SOURCES_TESTED = 50
# New data's usual change is the median of up to so many changes before each reading. The logarithm
# of a median of n normal sizes has a standard error of the second number over the root of n.
CHANGES_RECALLED, MEDIAN_ERROR = 128, 1.17


@dataclass(frozen=True)
class Spikes(Treatment):
    name, heading, option, result_format = "spikes", "Despiked", "despike", 2
    is_event, category = True, FitWarning
    variables: ClassVar = {
        "limits": ("spike_limit", "how far from both its neighbours a reading may lie"),
        "replaced": ("despiked", "number of lone bad readings that were replaced"),
    }

    limits: Floats  # infinite for a node that is left as it is
    replaced: Ints

    @classmethod
    def detect(cls, record: Record) -> Decision[Self | None]:
        if not (asked := record.options.despike) or record.is_short:
            return cls.declined(TOO_FEW_STEPS)
        census = record.by_node("Looking for spikes", _census, drivers=record.drivers)
        usual_move, highest, spikes, driven, is_habit = census
        if not is_auto(asked):
            return Decision(cls.name, cls._of(usual_move, spikes, np.True_), "as asked")
        if not highest.max() > bonferroni(record.nodes * len(record.steps)):
            return cls.declined("no reading is further from both neighbours than by chance")

        lone, in_bursts = (spikes - driven) * ~is_habit, (spikes - driven) * is_habit
        tried = {"lone": lone.sum(), "in bursts": in_bursts.sum(), "driven": driven.sum()}
        scores = "; the scores count spikes of each kind"
        # Where bursts are the rule, the few spikes that came in a calm are no different.
        if tried["lone"] <= tried["in bursts"]:
            return cls.declined("most spikes come in bursts or by drivers" + scores, tried)
        if (z := effect_score(record, lone)) > SURE_Z:
            evidence = f"other series follow the spikes (z = {z:.1f}), so they are events"
            return cls.declined(evidence + scores, tried)
        # A limit holds for all of a node's steps, so it would take the node's holidays too.
        if kept := record.names((lone > 0) & (driven > 0)):
            warn(
                f"Lone wild readings were kept in {listing(kept)}, as outside drivers explain "
                "others there. Set bad readings to NaN, or pass despike=True."
            )
        evidence = "most spikes come in a calm, and no other series follows them"
        found = cls._of(usual_move, spikes, ~is_habit & (driven == 0))
        return Decision(cls.name, found, evidence + scores, tried)

    def refit(self, record: Record) -> Self:
        usual_move, _, spikes, *_ = record.by_node("Looking for spikes", _census, drivers=None)
        return self._of(usual_move, spikes, self.nodes)

    @classmethod
    def _of(cls, usual_move: Floats, spikes: Ints, nodes: Flags | np.bool_) -> Self:
        return cls(np.where(nodes, SPIKE_LIMIT * usual_move, np.inf), spikes * nodes)

    @property
    def nodes(self) -> Flags:
        return np.isfinite(self.limits)

    @property
    def halo(self) -> tuple[int, int]:
        return 1, 1

    @property
    def memory(self) -> int:
        return CHANGES_RECALLED + 1

    def apply(self, values: Floats, steps: Steps) -> Floats:
        return _replaced(values, *np.nonzero(np.abs(spike_sizes(values, steps)) > self.limits))

    def apply_causally(self, values: Floats, steps: Steps) -> Floats:
        return values  # Only the step after it can show a reading to be a bad one.

    def one_step_later(self, values: Floats, steps: Steps) -> Floats:
        """Widen a limit where the steps so far are wilder than the fit's, or too few to tell."""
        sizes = np.abs(spike_sizes(values, steps))
        step, node = np.nonzero(sizes > self.limits)
        usual_move, counts = _moves_before(values, steps, step, node)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            doubt = np.exp(SURE_Z * MEDIAN_ERROR / np.sqrt(counts))
            is_as_fitted = SPIKE_LIMIT * usual_move <= doubt * self.limits[node]
            is_beyond = sizes[step, node] > SPIKE_LIMIT * usual_move * doubt
        is_spike = is_beyond | (is_as_fitted & (counts >= FEWEST_STEPS_TO_TREAT))
        return _replaced(values, step[is_spike], node[is_spike])

    def in_hindsight(self, values: Floats, steps: Steps) -> Floats:
        if len(values) < FEWEST_STEPS_TO_TREAT:  # A spike would set its own limit.
            return self.apply(values, steps)
        here = SPIKE_LIMIT * _usual_moves(np.abs(steps.changes(values)))
        limits = np.where(np.isfinite(here), np.maximum(self.limits, here), self.limits)
        return replace(self, limits=limits).apply(values, steps)

    def describe(self, names: Names) -> Description:
        if not (despiked := names(self.replaced > 0)):
            return Description(())
        count = counted(self.replaced.sum(), "lone reading")
        return Description(
            tuple(despiked),
            f"{count} in {listing(despiked, most=5)}",
            f"Replaced {count}, far from both neighbours, by their mean, in {listing(despiked)}. "
            "despike=False keeps them.",
        )


def spike_sizes(levels: Floats, steps: Steps) -> Floats:
    """Return how far each reading stands above both its neighbours, or below both; else 0."""
    sizes = np.zeros(levels.shape)
    with np.errstate(invalid="ignore", over="ignore"):
        moves = np.nan_to_num(steps.changes(levels), copy=False, posinf=0.0, neginf=0.0)
    rise, fall = moves[:-1], -moves[1:]
    # The median of the rise, the fall and 0.
    np.maximum(rise, fall, out=(inner := sizes[1:-1]))
    np.maximum(np.minimum(inner, 0.0, out=inner), np.minimum(rise, fall, out=fall), out=inner)
    return sizes


def _replaced(values: Floats, step: Ints, node: Ints) -> Floats:
    if not len(step):
        return values
    values = values.copy()
    values[step, node] = (values[step - 1, node] + values[step + 1, node]) / 2
    return values


def _usual_moves(moves: Floats) -> Floats:
    """Return a robust standard deviation of each node's changes; infinite if it has none."""
    ordered = np.sort(moves.T.copy()).T  # Contiguous values sort far sooner.
    counts, size = np.isfinite(moves).sum(axis=0), np.zeros(moves.shape[1])
    for share in (0.5, HIGH_QUANTILE) if len(ordered) else ():
        quantile = ordered[(share * counts).astype(int), np.arange(len(counts))]
        size = np.fmax(size, quantile / special.ndtri((1 + share) / 2))
    return np.where(size > 0, size, np.inf)


def _moves_before(values: Floats, steps: Steps, step: Ints, node: Ints) -> tuple[Floats, Ints]:
    """Return the usual size of the changes before each of these readings, and their number."""
    # The steps before a gap count, but not those of a run that is no earlier in time.
    depths = replace(steps, follows=np.diff(steps.positions, prepend=0) > 0).depths
    ages = np.arange(CHANGES_RECALLED, 0, -1)
    padded = np.pad(
        np.abs(steps.changes(values)), ((CHANGES_RECALLED, 0), (0, 0)), constant_values=np.nan
    )
    windows = sliding_window_view(padded, CHANGES_RECALLED, axis=0) if len(step) else padded
    sizes, counts = np.zeros(len(step)), np.zeros(len(step), int)
    for first in range(0, len(step), batch := TILE_VALUES // CHANGES_RECALLED):
        own = slice(first, first + batch)
        is_earlier = ages < depths[step[own], None]
        ordered = np.sort(np.where(is_earlier, windows[step[own] - 1, node[own]], np.nan))
        counts[own] = np.isfinite(ordered).sum(axis=1)
        sizes[own] = ordered[np.arange(len(ordered)), counts[own] // 2] / NORMAL_MAD
    return sizes, counts


class _Found:
    """The spikes of some nodes: readings beyond the limit that their own changes set."""

    def __init__(self, records: NodeRecords) -> None:
        self.levels, self.steps = records.levels, records.steps
        self.moves = np.abs(self.steps.changes(self.levels))
        self.usual_move = _usual_moves(self.moves)
        sizes = spike_sizes(self.levels, self.steps)
        self.step, self.node = np.nonzero(np.abs(sizes) > SPIKE_LIMIT * self.usual_move)
        self.sizes = sizes[self.step, self.node]

    def count(self, flags: Flags | None = None) -> Ints:
        return np.bincount(self.node, flags, len(self.usual_move)).astype(np.int64)

    def are_habitual(self) -> Flags:
        """Flag the spikes that come in bursts, or by the clock, as a daily peak does."""
        step, node, last = self.step, self.node, len(self.moves) - 1
        before, after = (
            self.moves[(step - 2).clip(0), node],
            self.moves[(step + 1).clip(0, last), node],
        )
        habitual = np.fmax(before, after) > SURE_Z * self.usual_move[node]
        order = np.lexsort((step, node))
        waits = np.where(np.diff(node[order]) == 0, np.diff(step[order]), 0)
        habitual[order[1:-1]] |= np.isin(waits[1:], CALENDAR_PERIODS) & (waits[1:] == waits[:-1])
        return habitual

    def are_driven(self, drivers: Floats | None) -> Flags:
        """Flag the spikes of which outside drivers explain over half: a holiday is no error."""
        if drivers is None or not len(self.step):
            return np.zeros(len(self.step), bool)
        lags = max(driver_lags(*drivers.shape), 0)
        padded = np.pad(standardized(drivers), ((lags, 0), (0, 0)))
        past = sliding_window_view(padded, lags + 1, axis=0)
        terms = np.column_stack([np.ones(len(past)), past.reshape(len(past), -1)])
        left = spike_sizes(residuals(self.levels, terms), self.steps)
        return 2 * np.abs(left[self.step, self.node]) < np.abs(self.sizes)

    def calm_shocks(self) -> tuple[Floats, Floats]:
        """Return the (step, node) shocks without the spikes, in units of their size; and that."""
        calm = _replaced(self.levels, self.step, self.node)
        calm = np.nan_to_num(calm - mean_of_known(calm))
        shocks = calm - np.nan_to_num(carry_of(calm)) * np.roll(calm, 1, axis=0)
        sizes = shocks.std(axis=0).clip(TINY_ROOT)
        return shocks / sizes, sizes


def _census(records: NodeRecords, drivers: Floats | None) -> tuple[np.ndarray, ...]:
    """Return each node's usual change, its highest spike in those, how many spikes it has, how
    many of those are driven, and whether they are its habit.
    """
    found, highest = _Found(records), np.zeros(len(records.is_open))
    np.maximum.at(highest, found.node, np.abs(found.sizes) / found.usual_move[found.node])
    is_habit = found.count(found.are_habitual()) > IN_BURSTS * found.count()
    driven = found.count(found.are_driven(drivers))
    return found.usual_move, highest, found.count(), driven, is_habit


def effect_score(record: Record, lone: Ints) -> float:
    """Return a z-score for other series following the spikes as they follow their nodes' shocks.

    A regression on all the other steps says what a spike should do to each series at each delay,
    if it is real. The score is the likelihood ratio of that against its doing nothing. `lone`
    counts each node's lone spikes. Ablation: "effects of spikes".
    """
    most = np.argsort(-lone, kind="stable")[: min(SOURCES_TESTED, record.most_sampled)]
    sources = np.sort(most[lone[most] > 0])
    found = _Found(record.of_nodes(sources))
    shocks, sizes = found.calm_shocks()
    is_lone = ~found.are_driven(record.drivers)
    step, source = found.step[is_lone], found.node[is_lone]
    shocks[step, source] += found.sizes[is_lone] / sizes[source]
    universal = np.sqrt(2 * np.log(record.nodes * LONGEST_DELAY))
    given = {"sources": shocks, "spikes": (step, source, sources[source]), "bar": universal}
    ratio = sum(record.by_block("Following the spikes", _effects, **given))
    return float(np.sqrt(max(ratio, 0.0)))


def _effects(
    records: NodeRecords, sources: Floats, spikes: tuple[Ints, Ints, Ints], bar: float
) -> float:
    """Return twice the log-likelihood ratio, with these nodes as the targets.

    Each spike has its step, its column among the `sources`' shocks, and its node.
    """
    (step, source, node), shocks, ratio = spikes, _Found(records).calm_shocks()[0], 0.0
    heights = sources[step, source][:, None]
    power = ((sources**2).sum(axis=0)[source][:, None] - heights**2).clip(TINY_ROOT)
    is_other = node[:, None] != records.nodes  # A spike's own node falls back, by definition.
    for delay in range(1, LONGEST_DELAY + 1):
        later = np.roll(shocks, -delay, axis=0)
        products = (sources.T @ later)[source] - heights * later[step]
        expected = heights * products / power * (is_other & (abs(products) >= bar * np.sqrt(power)))
        ratio += np.vdot(expected, 2 * later[step] - expected)
    return float(ratio)
