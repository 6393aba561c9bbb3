"""Choose the nodes to difference, because they behave like random walks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_cgp.choosing.choices import Choices, Decision, FreeForm
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import ERROR_RATIOS
from dask_cgp.numerics.arrays import Flags, Floats
from dask_cgp.numerics.preprocessing import Transform
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT
from dask_cgp.numerics.unit_roots import LEAST_CARRY, dickey_fuller, random_walks
from dask_cgp.options import FitOptions, is_auto
from dask_cgp.prepare.last_steps import FEWEST_STEPS_TO_TREAT, LastSteps, carry_of

# The test has `12 (T / 100) ** (1 / 4)` lags (Schwert 1989, J. Bus. Econ. Statist. 7(2)).
SCHWERT = 12 / 100**0.25
# Differences are also tried where the median node carries this much. Ablation: "try differences".
NEARLY_WALKS = 0.95
# The levels of walks predict nearly as well as their differences, and give false edges. So it takes
# this share of the held-out error to overrule the test. Ablation: "margin for differences".
OVERRULING_GAIN = 0.05


def choose_differenced(
    steps: LastSteps, options: FitOptions
) -> tuple[Decision[Flags | None], list[Flags | None]]:
    """Return the unit-root test's answer, and any other that held-out steps should try.

    Walks may be tied to each other, and then their levels tell more. Series that are not quite
    walks may drive each other by their changes.
    """
    # With one lag given, no term may reach the step that a difference would need.
    if not is_auto(options.transform) or options.lags == 1:
        return Decision("differences", None, "lags=1 leaves no step for a difference"), []
    if len(steps.levels) < FEWEST_STEPS_TO_TREAT:
        evidence = f"under {FEWEST_STEPS_TO_TREAT} steps are too few to tell"
        return Decision("differences", None, evidence), []
    levels = steps.apart(steps.signal(Transform(), steps.basis(options.degree, [])))
    carry, t = carry_of(levels), np.full(levels.shape[1], -np.inf)
    lags = min(int(SCHWERT * np.sqrt(np.sqrt(len(levels)))), len(levels) // FEWEST_STEPS_TO_TREAT)
    t[carry > LEAST_CARRY] = unit_root_scores(levels[:, carry > LEAST_CARRY], lags)
    walks, alive = random_walks(t, carry, options.degree), np.isfinite(carry)
    tried = {"random walks": float(walks.sum()), "others": float((alive & ~walks).sum())}
    evidence = "the augmented Dickey-Fuller test at 5%; the scores count nodes"
    decision = Decision("differences", walks if walks.any() else None, evidence, tried)
    if 2 * walks.sum() > alive.sum():
        return decision, [None]
    in_doubt = alive.any() and np.median(carry[alive]) > NEARLY_WALKS
    return decision, [carry > LEAST_CARRY] if in_doubt else []


def unit_root_scores(levels: Floats, lags: int) -> Floats:
    """Return the test's t for each column, with so many lagged differences. NaN parts stretches."""
    products, steps = (
        np.zeros((levels.shape[1], lags + 2, lags + 2)),
        np.zeros(levels.shape[1], int),
    )
    for node, table in enumerate(sliding_window_view(levels.T, lags + 2, axis=1)[..., ::-1]):
        table = table[~np.isnan(table.sum(axis=1))]
        if len(table) >= STEPS_PER_WEIGHT * (lags + 2):
            table -= table.mean(axis=0)
            products[node], steps[node] = table.T @ table / len(table), len(table)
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
