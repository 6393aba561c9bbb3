"""What the user is told, or stopped for, about the values in the series."""

import numpy as np

from dask_cgp.engine.reduction import Survey
from dask_cgp.errors import InputError, counted, listing, warn
from dask_cgp.model import USED, NodeFacts
from dask_cgp.options import FitOptions
from dask_cgp.prepare import screening
from dask_cgp.prepare.panel import Panel

_DECLARE = "declare them with na_values= (--na-values)"


def check_values(survey: Survey, panel: Panel, options: FitOptions) -> None:
    if names := panel.names(survey.infinite > 0):
        if options.transform in ("log", "log_return"):
            raise InputError(
                f"Values with no finite logarithm in {listing(names)}. Use "
                f'transform="difference" or, if they mark missing data, {_DECLARE}.'
            )
        raise InputError(
            f"Infinite values in {listing(names)}. To treat them as missing, {_DECLARE}."
        )
    if names := panel.names(~np.isfinite(survey.sums.squares)):
        raise InputError(
            f"Values too large to square in {listing(names)}. Rescale them or, if they mark "
            f"missing data, {_DECLARE}."
        )
    if options.missing == "raise" and (names := panel.names(survey.missing > 0)):
        raise InputError(
            f"{counted(survey.missing.sum(), 'missing value')} in {listing(names)}. Supply them, "
            'or choose another policy than missing="raise".'
        )


def check_some_used(status: np.ndarray, options: FitOptions) -> None:
    if not (status == USED).any():
        reasons = ", ".join(
            f"{n:,} {why}" for why, n in zip(*np.unique_counts(status), strict=True)
        )
        raise InputError(
            f"No node can be used ({reasons}). Check that this is the right variable, or choose "
            f"another policy than missing={options.missing!r}."
        )


def report(panel: Panel, nodes: NodeFacts, skipped: int, options: FitOptions) -> None:
    """Warn of what was set aside, filled or skipped."""
    policy = f"missing={options.missing!r} with max_gap={options.longest_fill}"
    holes = f"holes that {policy} does not fill"
    reasons = {
        screening.CONSTANT: "constant" + (" once detrended" if len(nodes.trend) > 1 else ""),
        screening.MOSTLY_EMPTY: "mostly empty",
        screening.HOLES: f"having {holes}",
    }
    if names := panel.names(suspect := ~np.isnan(nodes.sentinels)):
        values = listing(f"{value:g}" for value in np.unique(nodes.sentinels[suspect]))
        warn(
            f"Values of {values} in {listing(names)} look like marks of missing data. If so, "
            f"{_DECLARE}."
        )
    for status, reason in reasons.items():
        if names := panel.names(nodes.status == status):
            warn(f"Set aside {counted(len(names), 'node')} ({listing(names)}) as {reason}.")
    if names := panel.names(nodes.filled > 0):
        warn(
            f"Filled {counted(nodes.filled.sum(), 'missing value')} by linear interpolation "
            f"in {counted(len(names), 'node')}: {listing(names)}."
        )
    if skipped:
        warn(f"Skipped {counted(skipped, 'step')} that are empty or lie in {holes}.")
