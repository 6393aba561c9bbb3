"""Tell the user what was chosen. `dask_cgp.choices` says why."""

import numpy as np

from dask_cgp.choosing.choices import Choices, FreeForm
from dask_cgp.domains import is_auto
from dask_cgp.errors import ChoiceWarning, counted, warn
from dask_cgp.estimators.interface import Estimate
from dask_cgp.options import FitOptions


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
