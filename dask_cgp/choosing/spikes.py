"""Choose the nodes whose lone wild readings are replaced.

A bad reading comes alone, in calm surroundings, and nothing explains it or follows from it. A rare
event looks the same but for its effects, and is the best evidence of an edge that there is.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_cgp.choosing.choices import Decision
from dask_cgp.choosing.seasons import CALENDAR_PERIODS
from dask_cgp.errors import listing, warn
from dask_cgp.numerics.arrays import TINY_ROOT, Flags, Ints
from dask_cgp.numerics.significance import SURE_Z, bonferroni
from dask_cgp.numerics.transforms import spike_sizes
from dask_cgp.options import LONGEST_DELAY, is_auto
from dask_cgp.prepare.last_steps import (
    FEWEST_STEPS_TO_TREAT,
    TOO_FEW_STEPS,
    LastSteps,
    carry_of,
    residuals,
    standardized,
)
from dask_cgp.prepare.passes import Passes, driver_lags

# Spikes are a node's habit if this share come beside other large changes. Ablation: "bursts".
IN_BURSTS = 1 / 3
# Time: each source that is tested costs a product with all series at every delay.
SOURCES_TESTED = 50


def choose_despiked(passes: Passes) -> Decision[Flags | None]:
    steps, despike = passes.last_steps, passes.options.despike
    if not despike or len(steps.levels) < FEWEST_STEPS_TO_TREAT:
        return Decision("spikes", None, TOO_FEW_STEPS)
    if not is_auto(despike):
        return Decision("spikes", np.isfinite(steps.usual_move), "as asked")
    if not (np.abs(steps.spikes) > bonferroni(steps.levels.size) * steps.usual_move).any():
        return Decision("spikes", None, "no reading is further from both neighbours than by chance")

    step, node = np.nonzero(steps.spikes)
    habitual, driven = _habitual(steps, step, node), _driven(steps, passes, step, node)
    counts = {"lone": ~habitual[node] & ~driven, "in bursts": habitual[node] & ~driven}
    tried = {kind: float(flags.sum()) for kind, flags in (counts | {"driven": driven}).items()}
    scores = "; the scores count spikes of each kind"
    # Where bursts are the rule, the few spikes that came in a calm are no different.
    if tried["lone"] <= tried["in bursts"]:
        return Decision("spikes", None, "most spikes come in bursts or by drivers" + scores, tried)
    if (z := effect_score(steps, step[counts["lone"]], node[counts["lone"]])) > SURE_Z:
        evidence = f"other series follow the spikes (z = {z:.1f}), so they are events"
        return Decision("spikes", None, evidence + scores, tried)
    # A limit holds for all of a node's steps, and would take its holidays with its bad readings.
    has_driven = np.bincount(node, driven, len(habitual)) > 0
    if (kept := np.unique(node[counts["lone"] & has_driven[node]])).size:
        warn(
            f"Lone wild readings were kept in {listing(passes.panel.names(kept))}, as outside "
            "drivers explain others there. Set bad readings to NaN, or pass despike=True."
        )
    despiked = ~habitual & ~has_driven & np.isfinite(steps.usual_move)
    evidence = "most spikes come in a calm, and no other series follows them"
    return Decision("spikes", despiked, evidence + scores, tried)


def _habitual(steps: LastSteps, step: Ints, node: Ints) -> Flags:
    """Flag the nodes whose spikes come in bursts, or by the clock, as a daily peak does."""
    moves, nodes = steps.moves, len(steps.usual_move)
    before, after = (
        moves[(step - 2).clip(0), node],
        moves[(step + 1).clip(max=len(moves) - 1), node],
    )
    stormy = np.fmax(before, after) > SURE_Z * steps.usual_move[node]
    order = np.lexsort((step, node))
    waits = np.where(np.diff(node[order]) == 0, np.diff(step[order]), 0)
    stormy[order[1:-1]] |= np.isin(waits[1:], CALENDAR_PERIODS) & (waits[1:] == waits[:-1])
    return np.bincount(node, stormy, nodes) > IN_BURSTS * np.bincount(node, minlength=nodes)


def _driven(steps: LastSteps, passes: Passes, step: Ints, node: Ints) -> Flags:
    """Flag the spikes of which the outside drivers explain over half: a holiday is no error."""
    if (drivers := passes.last_inputs) is None:
        return np.zeros(len(step), bool)
    drivers = standardized(drivers)
    lags = max(driver_lags(*drivers.shape), 0)
    past = sliding_window_view(np.pad(drivers, ((lags, 0), (0, 0))), lags + 1, axis=0)
    terms = np.column_stack([np.ones(len(past)), past.reshape(len(past), -1)])
    left = spike_sizes(residuals(steps.levels, terms), steps.joined)
    return 2 * np.abs(left[step, node]) < np.abs(steps.spikes[step, node])


def effect_score(steps: LastSteps, step: Ints, node: Ints) -> float:
    """Return a z-score for other series following the spikes as they follow their nodes' shocks.

    A regression on all the other steps says what a spike should do to each series at each delay,
    if it is real. The score is the likelihood ratio of that against its doing nothing.
    Ablation: "effects of spikes".
    """
    calm = steps.despiked(np.ones(len(steps.usual_move), bool)).levels
    calm = np.nan_to_num(residuals(calm, np.ones((len(calm), 1))))
    shocks = calm - np.nan_to_num(carry_of(calm)) * np.roll(calm, 1, axis=0)
    sizes = shocks.std(axis=0).clip(TINY_ROOT)
    shocks, length = shocks / sizes, len(shocks)
    tested = np.argsort(-np.bincount(node), kind="stable")[:SOURCES_TESTED]
    step, node = (own[np.isin(node, tested)] for own in (step, node))
    sources, source = np.unique(node, return_inverse=True)
    jumps = shocks[:, sources]
    jumps[step, source] += steps.spikes[step, node] / sizes[node]
    heights = jumps[step, source][:, None]
    power = ((jumps**2).sum(axis=0)[source][:, None] - heights**2).clip(TINY_ROOT)
    universal, along, expected_power = (
        np.sqrt(2 * np.log(shocks.shape[1] * LONGEST_DELAY)),
        0.0,
        0.0,
    )
    for delay in range(1, LONGEST_DELAY + 1):
        seen = shocks[(step + delay) % length]
        products = (np.roll(jumps, delay, axis=0).T @ shocks)[source] - heights * seen
        products[np.abs(products) < universal * np.sqrt(power)] = 0.0
        products[np.arange(len(node)), node] = 0.0  # A spike's own node falls back, by definition.
        expected = heights * products / power
        along += np.vdot(expected, seen)
        expected_power += np.vdot(expected, expected)
    return float(np.sqrt(max(2 * along - expected_power, 0.0)))
