"""Where the treatment of the series is in doubt, held-out steps decide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_cgp.choosing.choices import Choices, FreeForm
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import ERROR_RATIOS
from dask_cgp.domains import is_auto
from dask_cgp.treatments.differences import Differences
from dask_cgp.treatments.treatment import Decision

# The levels of walks predict nearly as well as their differences, and give false edges. So it takes
# this share of the held-out error to overrule the test. Ablation: "margin for differences".
OVERRULING_GAIN = 0.05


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
    counts = (own.differenced_count for own, _ in rivals)
    tried = {
        f"{n} differenced": t.error_over(trials[best]) for n, t in zip(counts, trials, strict=True)
    }
    evidence = f"the unit-root test's answer, first, unless another is far better; {ERROR_RATIOS}"
    winner = rivals[best][0]
    winner.log.note(Decision(Differences.name, winner.pipeline.get(Differences), evidence, tried))
    return rivals[best]
