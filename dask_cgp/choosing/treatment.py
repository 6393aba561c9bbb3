"""Choose what is done to the series before a fit, from their last steps."""

from dataclasses import replace

from dask_cgp.choosing.choices import Choices, Log
from dask_cgp.choosing.counters import choose_counters
from dask_cgp.choosing.jumps import find_jumps, seem_to_jump
from dask_cgp.choosing.own_lags import choose_own_orders
from dask_cgp.choosing.profiles import choose_profile, place_profile
from dask_cgp.choosing.random_walks import choose_differenced
from dask_cgp.choosing.run_levels import choose_run_levels
from dask_cgp.choosing.seasons import choose_seasons
from dask_cgp.choosing.spikes import choose_despiked
from dask_cgp.prepare.last_steps import LastSteps
from dask_cgp.prepare.passes import Passes


def rival_treatments(passes: Passes, choices: Choices) -> list[Choices]:
    """Return the treatment and, where differences are in doubt, a second one."""
    log = choices.log
    choices = replace(choices, despiked=log.note(choose_despiked(passes)))
    steps = passes.last_steps.despiked(choices.despiked)
    counters = log.note(choose_counters(steps, passes))
    choices = replace(choices, counters=counters, differenced=counters)
    choices = replace(choices, run_levels=log.note(choose_run_levels(steps, passes, choices)))
    steps = steps.less_run_levels() if choices.run_levels else steps

    # Jumps make a series look like a random walk, and a slow cycle can look like jumps.
    level = steps
    if log.note(seem_to_jump(steps, passes, choices)):
        cyclic = _with_cycles(steps, passes, replace(choices, log=Log()))
        if log.note(seem_to_jump(steps, passes, cyclic)):
            choices = replace(choices, has_jumps=True)
            level = steps.less(find_jumps(steps, passes, cyclic))

    differenced, other = choose_differenced(level, passes, counters)
    rivals = []
    for walks in [log.note(differenced), *other]:
        rival = _with_cycles(level, passes, replace(choices, differenced=walks, log=Log(log)))
        rival = placed_on(passes, rival) if rival.has_jumps else rival
        own_orders = rival.log.note(choose_own_orders(steps.less(rival.jumps), passes, rival))
        rivals.append(replace(rival, own_orders=own_orders))
    return rivals


def _with_cycles(steps: LastSteps, passes: Passes, choices: Choices) -> Choices:
    log = choices.log
    choices = replace(choices, seasons=log.note(choose_seasons(steps, passes, choices)))
    if profile := log.note(choose_profile(steps, passes, choices)):
        choices = replace(choices, profile=profile)
        choices = replace(choices, seasons=log.note(choose_seasons(steps, passes, choices)))
    return choices


def placed_on(passes: Passes, choices: Choices, keep_days: bool = False) -> Choices:
    """Find when these data have their holidays and their jumps, if the choices allow for any."""
    profile = None if keep_days else choices.profile
    if not (profile or choices.has_jumps):
        return choices
    steps = passes.last_steps.despiked(choices.despiked)
    steps = steps.less_run_levels() if choices.run_levels else steps
    if profile:
        placed = place_profile(steps, passes, choices, profile.day, len(profile.kinds))
        choices = replace(choices, profile=placed)
    return replace(choices, jumps=find_jumps(steps, passes, choices) if choices.has_jumps else None)
