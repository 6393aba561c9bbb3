"""Choose the nodes to difference, because they behave like random walks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_cgp.choosing.choices import ALL_SETTLED, Choices, Decision, FreeForm
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import ERROR_RATIOS
from dask_cgp.numerics.arrays import Flags, Floats
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT
from dask_cgp.numerics.transforms import Transform
from dask_cgp.numerics.unit_roots import (
    LEAST_CARRY,
    LEAST_CARRY_OF_A_FEW,
    dickey_fuller,
    random_walks,
)
from dask_cgp.options import is_auto
from dask_cgp.prepare.last_steps import FEWEST_STEPS_TO_TREAT, TOO_FEW_STEPS, LastSteps, carry_of
from dask_cgp.prepare.passes import Passes

# The test has `12 (T / 100) ** (1 / 4)` lags (Schwert 1989, J. Bus. Econ. Statist. 7(2)).
SCHWERT = 12 / 100**0.25
# Differences are also tried where the median node carries this much. Ablation: "try differences".
NEARLY_WALKS = 0.95
# The levels of walks predict nearly as well as their differences, and give false edges. So it takes
# this share of the held-out error to overrule the test. Ablation: "margin for differences".
OVERRULING_GAIN = 0.05


def choose_differenced(
    steps: LastSteps, passes: Passes, counters: Flags | None = None
) -> tuple[Decision[Flags | None], list[Flags | None]]:
    """Return the unit-root test's answer, and any other that held-out steps should try.

    Walks may be tied to each other, and then their levels tell more. Series that are not quite
    walks may drive each other by their changes. Counters are differenced in any case.
    """
    options, sure = passes.options, False if counters is None else counters
    if not passes.open_nodes.any():
        return Decision("differences", None, ALL_SETTLED), []
    if options.lags == 1:  # No term may reach the step that a difference would need.
        return Decision("differences", None, "lags=1 leaves no step for a difference"), []
    if len(steps.levels) < FEWEST_STEPS_TO_TREAT:
        return Decision("differences", None, TOO_FEW_STEPS), []
    levels = steps.apart(steps.signal(Transform(), steps.basis(options)))
    levels[:, ~passes.open_nodes | sure] = np.nan
    carry, t = carry_of(levels), np.full(levels.shape[1], -np.inf)
    lags = min(int(SCHWERT * np.sqrt(np.sqrt(len(levels)))), len(levels) // FEWEST_STEPS_TO_TREAT)
    # A node with too few of these steps to be tested follows the others, unless plainly no walk.
    seen = np.count_nonzero(~np.isnan(steps.levels), axis=0)
    is_short = (seen < (STEPS_PER_WEIGHT + 1) * (lags + 2)) & (seen < len(steps.levels))
    followers = is_short & passes.open_nodes & ~(carry < 0.5) & ((seen > 0) | (steps.first > 0))
    carry[is_short] = np.nan
    t[carry > LEAST_CARRY] = unit_root_scores(levels[:, carry > LEAST_CARRY], lags)
    walks, alive = random_walks(t, carry, options.degree), np.isfinite(carry)
    most_walk = 2 * walks.sum() > alive.sum()
    tried = {"random walks": float(walks.sum()), "others": float((alive & ~walks).sum())}
    if (untested := passes.open_nodes & is_short).any():
        tried["too few steps to test"] = float(untested.sum())
    evidence = (
        "the augmented Dickey-Fuller test at 5%, of the nodes that carry over "
        f"{LEAST_CARRY} of a step on to the next, or {LEAST_CARRY_OF_A_FEW} unless most are walks; "
        "the scores count nodes"
    )
    chosen = walks | sure | (followers & most_walk)
    decision = Decision("differences", chosen if chosen.any() else None, evidence, tried)
    if most_walk:
        return decision, [counters]
    in_doubt = alive.any() and np.median(carry[alive]) > NEARLY_WALKS
    return decision, [(carry > LEAST_CARRY) | sure | followers] if in_doubt else []


def unit_root_scores(levels: Floats, lags: int) -> Floats:
    """Return the test's t for each column, with so many lagged differences. NaN parts stretches."""
    products, steps = (
        np.zeros((levels.shape[1], lags + 2, lags + 2)),
        np.zeros(levels.shape[1], int),
    )
    for node, series in enumerate(np.ascontiguousarray(levels.T)):
        table = sliding_window_view(series, len(series) - lags - 1)[::-1]  # as (lag, step)
        if np.isnan(series).any():
            paired = table[:, ~np.isnan(table[0] + table[1])]
            if 2 * (table := table[:, ~np.isnan(table.sum(axis=0))]).size < paired.size:
                # Gaps leave few whole stretches, as weekends do. A missing change is then 0.
                changes = np.nan_to_num(np.diff(paired, axis=0)).cumsum(axis=0)
                table = paired[:1] + np.pad(changes, ((1, 0), (0, 0)))
        if (count := table.shape[1]) >= STEPS_PER_WEIGHT * (lags + 2):
            table = table - table.mean(axis=1, keepdims=True)
            products[node], steps[node] = table @ table.T / count, count
    return np.where(steps > 0, dickey_fuller(products, steps), -np.inf)


def better_treatment(
    rivals: Sequence[tuple[Choices, Contest]],
) -> tuple[Choices, Contest]:
    """Keep the test's differences, which are first, unless any others predict surely better."""
    first, other = rivals[0][1], rivals[-1][1]
    if other is first or not np.array_equal(first.prepared.nodes.used, other.prepared.nodes.used):
        return rivals[0]
    other.rows, trials = first.rows, []
    for choices, contest in rivals:
        factors = 0 if is_auto(contest.passes.options.factors) else choices.factors
        trial = contest.trial(replace(choices, form=FreeForm(), factors=factors))
        # In the data's units, an error in a difference is one in the value.
        nodes = contest.prepared.nodes
        trials.append(trial.in_units(nodes.scale[nodes.used[contest.rows]] ** 2))
    best = int(trials[1].sure_gain_over(trials[0]) > OVERRULING_GAIN)
    counts = (0 if own.differenced is None else own.differenced.sum() for own, _ in rivals)
    tried = {
        f"{n} differenced": t.error_over(trials[best]) for n, t in zip(counts, trials, strict=True)
    }
    evidence = f"the unit-root test's answer, first, unless another is far better; {ERROR_RATIOS}"
    winner = rivals[best][0]
    winner.log.note(Decision("differences", winner.differenced, evidence, tried))
    return rivals[best]
