"""Choose the penalty on the graph: its strength and its concavity."""

from collections.abc import Callable
from dataclasses import replace

from dask_cgp.choosing.choices import Choices, FreeForm, GraphForm
from dask_cgp.choosing.contest import Contest
from dask_cgp.choosing.cross_validation import ERROR_RATIOS, Margin, Trial
from dask_cgp.errors import warn
from dask_cgp.estimators.interface import Estimate
from dask_cgp.estimators.methods import concavities
from dask_cgp.treatments.treatment import Decision

# The walk takes at most so many paces, each of this ratio, and longer ones after every few. The
# results of the paper's methods, which are kept as released, rest on these.
RATIO, LONGEST_WALK, PACES_OF_A_LENGTH = 0.85, 14, 4
# It ends at a pace that gains less than this, which those results rest on too.
FURTHER_PACE = Margin(nats=0.5, share=2e-5)
# Time: among many rows, a lasso or a lower penalty lets about three times as many sources into each
# row, which slows all later stages. So it must bring this share of the error.
DENSER_GAIN = 3e-3


def with_penalty(contest: Contest, choices: Choices) -> tuple[Choices, Estimate | None]:
    """Complete the choices. Return also the fit that the solver should start from, if any."""
    log = choices.log
    if not contest.passes.options.tunes_penalty:
        log.pop("concavity", None)
        return replace(choices, concavity=concavities(contest.request)[0]), None
    # The free form's concavity came first, as its terms were compared under it.
    is_open = not isinstance(choices.form, FreeForm) or contest.request.options.loss != "squared"
    if is_open:  # The shape that is better at its usual strength walks first.
        choices = replace(choices, concavity=choose_concavity(contest, choices).value)
    choices = replace(choices, strength=log.note(choose_strength(contest, choices)))
    if is_open and (shape := log.note(choose_concavity(contest, choices))) != choices.concavity:
        choices = contest.reshaped(choices, shape)
        choices = replace(choices, strength=log.note(choose_strength(contest, choices)))
    if isinstance(choices.form, FreeForm):
        return choices, None
    if contest.has_pilot(choices):
        return choices, contest.pilot(choices.form)
    start = contest.trial(choices).fits[-1].found
    assert isinstance(start, Estimate)
    return choices, start


def choose_concavity(contest: Contest, choices: Choices) -> Decision[float]:
    """Try each shape afresh, or it would keep another's optimum."""
    shapes = concavities(contest.request)
    rivals = [contest.reshaped(choices, shape) for shape in shapes]
    trials = dict(zip(shapes, contest.trials(rivals), strict=True))
    ratios = {shape: trial.error_over(trials[shapes[0]]) for shape, trial in trials.items()}
    rule = "the lowest error"
    if _is_density_costly(contest, choices) and 0.0 in ratios:
        ratios[0.0] += DENSER_GAIN
        rule += f", which a lasso's must be by {DENSER_GAIN:.1%}"
    best = min(shapes, key=ratios.__getitem__)
    tried = {f"{shape:g}": trial.error_over(trials[best]) for shape, trial in trials.items()}
    return Decision("concavity", best, f"{rule}; {ERROR_RATIOS}", tried)


def choose_strength(contest: Contest, choices: Choices) -> Decision[float]:
    """Walk from the strength so far, at first the usual one, while the held-out error falls."""
    gain, ratio, rule = _gain, RATIO, "the lowest error"
    if isinstance(choices.form, FreeForm):
        # A lasting gain must stand out from its own spread, which takes a pace twice as long.
        gain, ratio, rule = (
            _lasting_gain,
            RATIO**2,
            "more edges must gain more than that gain varies",
        )
    elif _is_density_costly(contest, choices):
        gain, rule = _net_gain, f"more edges must bring {DENSER_GAIN:.1%} less error"
    best, trials = _walk(contest, choices, gain, ratio)
    trials = dict(sorted(trials.items(), reverse=True))
    fitted = len(trials[best].errors) / contest.problem.nodes  # the share of the rows
    tried = {
        "tried_strength": list(trials),
        "tried_concavity": [choices.concavity] * len(trials),
        "tried_edges": [trial.edge_count / fitted for trial in trials.values()],
        "tried_error": [trial.error for trial in trials.values()],
    }
    return Decision(
        "lambda1",
        best,
        f"{rule}; {ERROR_RATIOS}",
        {f"{strength:.3g}": trial.error / trials[best].error for strength, trial in trials.items()},
        {name: ("try1", values) for name, values in tried.items()}
        | {"held_out_ratio": ("used", contest.validation(choices).against_own_past(trials[best]))},
        {"held_out_error": trials[best].error},
    )


def _walk(
    contest: Contest, choices: Choices, gain: Callable[[Trial, Trial], float], falling: float
) -> tuple[float, dict[float, Trial]]:
    """Lower the strength while that gains or, if it does not, raise it. Return the best and all."""
    best = first = contest.strength(choices)
    trials = {first: contest.trial(choices)}
    enough = FURTHER_PACE.needed(contest.validation(choices).held_out_values)
    for ratio in (falling, 1 / falling):
        last = first
        for pace in range(LONGEST_WALK):
            # Far from the usual strength, the error changes slowly.
            strength = last * ratio ** (1 + pace // PACES_OF_A_LENGTH)
            trial = contest.trial(replace(choices, strength=strength), trials[last])
            trials[strength] = trial
            best = strength if gain(trial, trials[best]) > 0 else best
            if gain(trial, trials[last]) < enough:
                break
            last = strength
        else:
            lambda1 = trial.request.lambda1
            warn(f"The held-out error was still falling at lambda1={lambda1:.3g}, the last tried.")
        if last != first:
            break
    return best, trials


def _is_density_costly(contest: Contest, choices: Choices) -> bool:
    return contest.request.in_sweeps and isinstance(choices.form, GraphForm)


def _gain(trial: Trial, other: Trial) -> float:
    return 1 - trial.error / other.error


def _net_gain(trial: Trial, other: Trial) -> float:
    return _gain(trial, other) - DENSER_GAIN * (trial.request.lambda1 < other.request.lambda1)


def _lasting_gain(trial: Trial, other: Trial) -> float:
    """Give the sparser fit the benefit of the doubt. The free form is for series that change.

    Ablation: "lasting gain".
    """
    if trial.request.lambda1 < other.request.lambda1:
        return trial.lasting_gain_over(other)
    return -other.lasting_gain_over(trial)
