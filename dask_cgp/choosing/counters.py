"""Choose the nodes that are running totals, as of a meter that is reset now and then."""

import numpy as np

from dask_cgp.choosing.choices import ALL_SETTLED, Decision
from dask_cgp.numerics.arrays import Flags
from dask_cgp.prepare.last_steps import FEWEST_STEPS_TO_TREAT, TOO_FEW_STEPS, LastSteps
from dask_cgp.prepare.passes import Passes

# A counter rises so many times for each fall, as one does that is reset every week. A burst or
# a rhythm comes down in about as many steps as it went up.
RISES_PER_FALL = 5
# This share of all that it loses is in resets, which take over half of what it had gathered,
# and more than two rises.
LOST_IN_RESETS = 0.9


def choose_counters(steps: LastSteps, passes: Passes) -> Decision[Flags | None]:
    options = passes.options
    if not passes.open_nodes.any():
        return Decision("counters", None, ALL_SETTLED)
    if options.lags == 1:
        return Decision("counters", None, "lags=1 leaves no step for a difference")
    if options.missing not in ("auto", "fill"):
        return Decision("counters", None, f"a reset is a gap, and missing={options.missing!r}")
    if len(steps.levels) < FEWEST_STEPS_TO_TREAT:
        return Decision("counters", None, TOO_FEW_STEPS)
    changes = np.diff(steps.levels, axis=0)
    changes[np.isnan(changes) | ~steps.joined[:, None]] = 0.0
    rises, falls = np.count_nonzero(changes > 0, axis=0), np.count_nonzero(changes < 0, axis=0)
    counters = passes.open_nodes & (rises >= RISES_PER_FALL * falls.clip(1))
    levels, changes = steps.levels[:-1, counters], changes[:, counters]
    lost, usual_rise = -changes.clip(max=0), changes.clip(0).sum(axis=0) / rises[counters]
    is_reset = (2 * lost > levels - np.fmin.reduce(levels, initial=np.inf)) & (
        lost > 2 * usual_rise
    )
    counters[counters] = (lost * is_reset).sum(axis=0) >= LOST_IN_RESETS * lost.sum(axis=0)
    # One that never falls is only known for a counter by those beside it that do.
    tried = {"reset": (counters & (falls > 0)).sum(), "never fall": (counters & (falls == 0)).sum()}
    evidence = "series that only rise, but for resets to near their lowest; the scores count nodes"
    return Decision("counters", counters if tried["reset"] else None, evidence, tried)
