"""Choose the number of hidden common factors.

One must help beyond the sparse graph on held-out steps. Admitted for its variance alone, it would
swallow real flows, such as weather that moves east.
"""

from dataclasses import replace

from dask_cgp.choosing.choices import Choices, Decision
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import CLEAR_GAIN, ERROR_RATIOS, PATIENCE
from dask_cgp.numerics.significance import STEPS_PER_SEARCH
from dask_cgp.options import MOST_FACTORS, FitOptions, is_auto

# A factor of fewer nodes than this is little more than those nodes. Ablation: "nodes per factor".
NODES_PER_FACTOR = 4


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
        trials[count] = trial = contest.trial(replace(choices, factors=count), trials[best])
        failures += 1
        gain = trial.gains_over(trials[best]).mean()
        if gain > needed and trial.sure_gain_over(trials[best]) > 0:
            best, failures = count, 0
    tried = {str(count): trial.error_over(trials[best]) for count, trial in trials.items()}
    evidence = f"each further count must be clearly better; {ERROR_RATIOS}"
    return Decision("factors", best, evidence, tried)


def _next_count(count: int) -> int:
    """Step through the powers of two and the counts midway: 0, 1, 2, 3, 4, 6, 8, 12."""
    return count + 2 ** max(count.bit_length() - 2, 0)
