"""Where the treatment of the series is in doubt, held-out steps decide."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.choosing.choices import Choices, FreeForm
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import ERROR_RATIOS, Trial
from dask_cgp.domains import is_auto
from dask_cgp.engine.problem import columns_of
from dask_cgp.errors import listing, warn
from dask_cgp.numerics.arrays import TINY, Ints
from dask_cgp.numerics.significance import DOMINANT_Z
from dask_cgp.numerics.unit_roots import unit_root_scores
from dask_cgp.treatments.differences import Differences
from dask_cgp.treatments.treatment import Decision

# The levels of walks predict nearly as well as their differences, and give false edges. So it takes
# this share of the held-out error to overrule the test. Ablation: "margin for differences".
OVERRULING_GAIN = 0.05
# Any sure gain will do if this share of the walks are drawn back to another: with those others,
# they are half of all. Ablation: "tied walks".
MANY_TIED = 0.25
# The 1% point of the unit-root test on what one walk leaves of another (Engle and Granger 1987;
# MacKinnon 2010). It takes so many lagged differences.
TIED_T, TIED_LAGS = -3.90, 1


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
    ties = _ties(other, *trials) if not rivals[-1][0].pipeline.get(Differences) else []
    needed = 0.0 if len(ties) >= MANY_TIED * len(first.rows) else OVERRULING_GAIN
    if not (best := int(trials[1].sure_gain_over(trials[0]) > needed)) and ties:
        pairs = (" to ".join(map(str, first.passes.panel.names(pair))) for pair in ties)
        warn(
            f"Some walks seem tied to another ({listing(pairs, most=5)}), which their differences "
            "hardly show. transform=None fits the values, and so finds such edges."
        )
    counts = (own.differenced_count for own, _ in rivals)
    tried = {
        f"{n} differenced": t.error_over(trials[best]) for n, t in zip(counts, trials, strict=True)
    }
    rule = "the unit-root test's answer, first, unless another is far better or many walks are tied"
    evidence = f"{rule}; {ERROR_RATIOS}"
    winner = rivals[best][0]
    winner.log.note(Decision(Differences.name, winner.pipeline.get(Differences), evidence, tried))
    return rivals[best]


def _ties(contest: Contest, differences: Trial, levels: Trial) -> list[Ints]:
    """Return pairs of a sampled walk and another that it keeps near, by their input positions.

    The values must predict the first as much better as a dominant source would, in most folds. The
    second is its strongest source there, and the gap between the two must be no walk.
    """
    problem, used, coefs = contest.free_problem, contest.prepared.nodes.used, levels.fits[-1].found
    assert isinstance(coefs, csr_array)
    held_out = sum(problem.timeline.lengths[-problem.timeline.folds :])
    ratios = held_out * np.median(np.log(differences.by_fold / levels.by_fold), axis=0)
    pairs = []
    for row in contest.rows[ratios > DOMINANT_Z**2]:
        sources = columns_of(problem).split((own := coefs[[row]]).indices)[1]
        # The weights on a source's level, at all delays together.
        weights = np.bincount(sources, own.data * (sources != row), problem.nodes)[: problem.nodes]
        pairs += [used[[row, np.abs(weights).argmax()]]] * bool(weights.any())
    if not pairs:
        return []
    record, nodes = contest.passes.record, np.unique(pairs)
    values = record.steps.apart(record.of_nodes(nodes).signal(record.curves))
    walks, others = (values[:, np.searchsorted(nodes, end)] for end in np.transpose(pairs))
    slopes = np.nansum(walks * others, axis=0) / np.nansum((others + 0 * walks) ** 2, axis=0).clip(
        TINY
    )
    return list(compress(pairs, unit_root_scores(walks - slopes * others, TIED_LAGS) < TIED_T))
