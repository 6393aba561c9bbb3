"""While a source is missing, whatever follows it stands in for it, and would pass for a source.

Such a term has its weight only in those steps. A row that has one is tested again without them.
"""

import numpy as np

from dask_cgp.numerics.arrays import ROUNDING, TINY, Flags, Ints
from dask_cgp.numerics.moments.wide_design import WideDesign

# A row keeps at least this share of its steps, and so half of each z.
LEAST_SHARE_KEPT = 0.25
# A weight must fall by so many standard errors. Chance does that to one true edge in 160.
# Ablation: "missing sources".
STAND_IN_Z = 2.5


def with_sources_seen(series: WideDesign, target: int, sources: Ints) -> Flags:
    """Flag the row's steps at which these regressors are seen. The first go before the others."""
    kept = own = series.counted(np.array([target]))[0]
    for column in sources.tolist():
        if (left := kept & ~series.skips(column)).sum() > LEAST_SHARE_KEPT * own.sum():
            kept = left
    return kept


def has_a_stand_in(series: WideDesign, target: int, sure: Ints, edges: Flags, kept: Flags) -> bool:
    """Say whether any of the `edges` among the `sure` terms is weaker on the `kept` steps.

    This is Hausman's (1978) test: with no stand-in, the fit on all steps is the better of two that
    agree, so the variance of their difference is the difference of their variances.
    """
    values, steps = series.columns(target, sure), series.row_steps(np.array([target]))
    if np.all(kept.sum() == steps):
        return False
    whole, part = values @ values.T, (values * kept) @ values.T
    ridge = np.diag(ROUNDING * whole.diagonal()[:-1] + TINY)
    inverses = np.linalg.inv([whole[:-1, :-1] + ridge, part[:-1, :-1] + ridge])
    weights, on_kept = inverses[0] @ whole[:-1, -1], inverses[1] @ part[:-1, -1]
    noise = np.sum((values[-1] - weights @ values[:-1]) ** 2) / steps
    errors = np.sqrt(noise * (inverses[1] - inverses[0]).diagonal().clip(0))
    return bool(((weights - on_kept) * np.sign(weights) > STAND_IN_Z * errors)[edges].any())
