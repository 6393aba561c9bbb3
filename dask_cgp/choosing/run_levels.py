"""Choose whether each run has its own level. Levels that nodes share would pass for edges."""

import numpy as np
from scipy import special

from dask_cgp.choosing.choices import Choices, Decision
from dask_cgp.errors import warn
from dask_cgp.numerics.arrays import ROUNDING, Flags, Floats, Ints
from dask_cgp.numerics.levels import means_by
from dask_cgp.numerics.significance import LEVEL, SURE_Z
from dask_cgp.options import is_auto
from dask_cgp.prepare.last_steps import LastSteps, mean_of_known
from dask_cgp.prepare.passes import Passes

# A series remembers more than its last step, so chance may give so many times the variance between
# runs that its carry explains. Ablation: "run levels".
MEMORY_ALLOWANCE = 1.5


def choose_run_levels(steps: LastSteps, passes: Passes, choices: Choices) -> Decision[bool]:
    asked, runs = passes.options.run_levels, steps.runs
    if passes.panel.run_count == 1 or not is_auto(asked):
        return Decision("run levels", passes.panel.run_count > 1 and bool(asked), "as asked")
    if not runs[-1]:
        return Decision("run levels", True, "the runs are so long that their levels cost nothing")
    signal = steps.signal(choices.transform(passes.asked), steps.basis(passes.options))
    if not len(ratios := excess_between_runs(signal, runs, steps.joined)):
        return Decision("run levels", False, "no series varies within a run")
    freedom = runs[-1]
    bars = (
        1 + SURE_Z * np.sqrt(2 / freedom / len(ratios)),
        special.chdtri(freedom, LEVEL / len(ratios)) / freedom,
    )
    scores = np.array([ratios.mean(), ratios.max()]) / bars / MEMORY_ALLOWANCE
    tried = dict(zip(("all nodes", "the most"), scores.tolist(), strict=True))
    evidence = "the variance between runs' means; the scores are that over what chance can give"
    if scores.max() > 1 and passes.absorbs_a_driver(runs):
        warn(
            "The runs differ in level, but so does a driver in exog, and their levels were left "
            "for it to explain. If it does not, false edges follow: pass run_levels=True."
        )
        return Decision("run levels", False, "they would hide an outside driver", tried)
    return Decision("run levels", bool(scores.max() > 1), evidence, tried)


def excess_between_runs(signal: Floats, runs: Ints, joined: Flags) -> Floats:
    """Return each node's variance between runs, over that of an autoregression with its carry.

    A random walk's runs lie far apart too, and give about 1.
    """
    count, means = runs[-1] + 1, means_by(signal, runs, runs[-1] + 1)
    within = mean_of_known((signal - means[runs]) ** 2)
    between = mean_of_known((means - mean_of_known(means)) ** 2) * count / (count - 1)
    varies = within > ROUNDING**2 * between
    within, between = within[varies], between[varies]
    moves = mean_of_known(np.diff(signal[:, varies], axis=0)[joined] ** 2)
    decay = (moves / (within + between) / 2).clip(ROUNDING, 2)  # one less the carry
    lengths, shares = np.unique_counts(np.bincount(runs))
    length = round(1 / np.average(1 / lengths, weights=shares))
    lags = np.arange(1, length)[:, None]
    # The share of an autoregression's variance that lies within runs of that length.
    inside = 2 * ((length - lags) * (1 - (1 - decay) ** lags)).sum(axis=0) / length**2
    # No series is taken to even out faster than white noise does.
    return between / within * inside / np.maximum(1 - inside, 1 / length)
