"""Choose the number of hidden common factors.

One must help beyond the sparse graph on held-out steps, or do the work of most edges. Admitted for
its variance alone, it would swallow real flows, such as weather that moves east.
"""

from dataclasses import replace

from dask_cgp.choosing.choices import Choices
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import BLOCKS, CLEAR_GAIN, ERROR_RATIOS, PATIENCE, Trial
from dask_cgp.domains import is_auto
from dask_cgp.estimators.interface import FACTOR_LAGS
from dask_cgp.numerics.significance import STEPS_PER_SEARCH
from dask_cgp.options import MOST_FACTORS, FitOptions
from dask_cgp.treatments.treatment import Decision

# A factor of fewer nodes than this is little more than those nodes. Ablation: "nodes per factor".
NODES_PER_FACTOR = 4
# A driver that reaches each node with its own delay takes a factor for each delay, and a few of
# those bring nothing that a web of false edges does not. So at least so many are tried at once, and
# taken if they leave under this share of the edges. Of a true graph they leave half or more, even
# a dense and weak one. Ablation: "delayed drivers".
MANY_FACTORS, EDGES_LEFT = 4, 0.45


def most_factors(options: FitOptions, nodes: int, steps: int) -> int:
    if not is_auto(options.factors):
        return int(options.factors)
    return min(nodes // NODES_PER_FACTOR, steps // STEPS_PER_SEARCH, MOST_FACTORS)


def choose_factors(contest: Contest, choices: Choices) -> Decision[int]:
    """Admit further factors while they help."""
    problem, best = contest.problem, choices.factors
    most = most_factors(contest.passes.options, problem.nodes, problem.steps)
    needed = CLEAR_GAIN.needed(contest.validation(choices).held_out_values)
    trials, count, failures = {best: contest.trial(choices)}, best, 0
    while failures < PATIENCE and (count := _next_count(count)) <= most:
        # Until patience has run out, the next count is tried whatever this one gives.
        counts = [count, _next_count(count)][: PATIENCE - failures]
        rivals = [replace(choices, factors=own) for own in counts if own <= most]
        trials[count] = trial = contest.trials(rivals, trials[best])[0]
        failures += 1
        gain = trial.gains_over(trials[best]).mean()
        if gain > needed and trial.sure_gain_over(trials[best]) > 0:
            best, failures = count, 0
    rule = "each further count must be clearly better"
    edges = _edges_per_row(contest, trials[best])
    if (count := min(best + int(edges / 2), most)) >= best + MANY_FACTORS:
        trials[count] = trial = contest.screened(replace(choices, factors=count), trials[best])
        # Each weight adds one over the training steps to the held-out error (Akaike 1970).
        price = FACTOR_LAGS * (count - best) / (problem.steps * (1 - 1 / BLOCKS))
        is_as_good = trials[best].gains_over(trial).mean() < price
        if is_as_good and _edges_per_row(contest, trial) < EDGES_LEFT * edges:
            best, rule = count, "so many predict as well as fewer, with under half the edges"
    tried = {str(count): trial.error_over(trials[best]) for count, trial in trials.items()}
    return Decision("factors", best, f"{rule}; {ERROR_RATIOS}", tried)


def _edges_per_row(contest: Contest, trial: Trial) -> float:
    return trial.edge_count / len(contest.rows)


def _next_count(count: int) -> int:
    """Step through the powers of two and the counts midway: 0, 1, 2, 3, 4, 6, 8, 12."""
    return count + 2 ** max(count.bit_length() - 2, 0)
