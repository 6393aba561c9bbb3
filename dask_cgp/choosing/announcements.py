"""Tell the user what was chosen. `dask_cgp.choices` says why."""

import numpy as np

from dask_cgp.choosing.choices import Choices, FreeForm
from dask_cgp.errors import ChoiceWarning, counted, listing, warn
from dask_cgp.estimators.interface import Estimate
from dask_cgp.numerics.arrays import Ints
from dask_cgp.numerics.levels import Profile
from dask_cgp.options import FitOptions, is_auto
from dask_cgp.prepare.last_steps import LastSteps
from dask_cgp.prepare.panel import Panel

# The sum of unrelated series moves as much as they do together, in variance. Under this share of
# that, it is held constant but for rounding: whole percents that move by three give 0.01.
CONSTANT_SUM = 0.02
# On fewer steps than this, two series can mirror each other so closely by chance.
FEWEST_MOVES = 12


def announce_treatment(
    choices: Choices, panel: Panel, options: FitOptions, replaced: Ints | None
) -> None:
    if replaced is not None and (names := panel.names(replaced > 0)):
        warn(
            f"Replaced {counted(replaced.sum(), 'lone reading')}, far from both "
            f"neighbours, by their mean, in {listing(names)}. despike=False keeps them."
        )
    if choices.counters is not None and (names := panel.names(choices.counters)):
        warn(
            f"{counted(len(names), 'node')} ({listing(names)}) only rise but for resets, so the "
            "graph links their increments, and a fall counts as missing. transform=None fits the "
            "values.",
            ChoiceWarning,
        )
    if choices.run_levels and is_auto(options.run_levels):
        warn("Each run was given its own level. run_levels=False gives all one.", ChoiceWarning)
    if choices.jumps:
        warn(
            f"Took off {counted(len(choices.jumps.nodes), 'jump')} in level, in "
            f"{listing(panel.names(np.unique(choices.jumps.nodes)))}. transform=None leaves them "
            "in.",
            ChoiceWarning,
        )
    if choices.profile:
        warn(
            f"Took off {profile_in_words(choices.profile)}. season=None leaves that in.",
            ChoiceWarning,
        )
    if names := panel.names(choices.walks(panel.series.nodes)):
        warn(
            f"{counted(len(names), 'node')} ({listing(names)}) came close to a random "
            "walk, so the graph links their differences. transform=None fits the values.",
            ChoiceWarning,
        )
    if choices.seasons:
        periods = listing(f"{period:.4g}" for period in choices.seasons)
        warn(f"Took off seasons of {periods} steps. season=None leaves them in.", ChoiceWarning)


def profile_in_words(profile: Profile) -> str:
    if profile.kind_count == 1:
        return f"a level for each step of a cycle of {profile.day}"
    odd = f", with {counted(len(profile.odd_days), 'day')} out of turn" * bool(profile.odd_days)
    return f"a calendar of {profile.kind_count} kinds of day of {counted(profile.day, 'step')}{odd}"


def announce_terms(choices: Choices, options: FitOptions, estimate: Estimate) -> None:
    """Name the order, the factors and the lags beside the graph, where each was left open."""
    if choices.carried:
        return
    if "lags" in choices.log:
        order, tried = choices.order, len(choices.log["lags"].tried)
        limit = ", the most that were tried" if order == tried else f" of the 1 to {tried} tried"
        warn(
            f"Chose lags={order}{limit}, by the error on held-out steps. Pass lags to set it "
            "yourself.",
            ChoiceWarning,
        )
    if is_auto(options.factors) and choices.factors:
        where = "the model" if isinstance(choices.form, FreeForm) else "the tests of edges"
        warn(
            f"Allowed for {counted(choices.factors, 'hidden common factor')} in {where}, by the "
            "error on held-out steps. factors=0 leaves them out.",
            ChoiceWarning,
        )
    if estimate.free is None or not is_auto(options.lags):
        return
    target, column = estimate.free.coefs.tocoo().coords
    lag, source = estimate.free.columns.split(column)
    delayed = (source != target) & (source < estimate.free.columns.nodes)
    terms = {
        "own_lags": ("own lags", np.max(lag[source == target], initial=0)),
        "max_delay": ("edges with delays", np.max(lag[delayed], initial=0)),
    }
    if found := {n: own for n, own in terms.items() if own[1] and is_auto(getattr(options, n))}:
        what = " and ".join(f"{words} of up to {most} steps" for words, most in found.values())
        how = " and ".join(f"{option}=0" for option in found)
        warn(f"Fitted {what}. Pass {how} to leave those out.", ChoiceWarning)


def warn_of_constant_sum(steps: LastSteps) -> None:
    moves = np.diff(steps.levels, axis=0)[steps.joined]
    moves = moves[:, np.isfinite(moves).any(axis=0)]
    if len(moves := moves[np.isfinite(moves).all(axis=1)]) < FEWEST_MOVES:
        return
    if np.square(moves.sum(axis=1)).sum() < CONSTANT_SUM * np.square(moves).sum():
        warn(
            "The series sum to a constant, as shares of a whole or EEG against the average do. "
            "Each is then a mix of all the others, which makes false edges. Quote only the firm "
            "ones; or fit the amounts behind the shares, or EEG against one electrode."
        )
