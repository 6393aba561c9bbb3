"""What past forecasts say of the next ones. Tables are (step ahead, origin, node)."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from dask_cgp.numerics.arrays import TINY, Flags, Floats

# Neighbouring origins share their errors, so standard errors come from so many stretches of them.
STRETCHES = 6
# The model's own forecasts stand unless leaning takes this share off their squared error.
LEAST_GAIN = 0.02
# Figures are averaged over so many steps ahead, or their noise would make a forecast jagged.
SMOOTHED_STEPS = 7


def _by_stretch(values: Floats | Flags) -> Floats:
    """Sum (step, origin, node) values into (stretch, step)."""
    return np.array([own.sum(axis=(1, 2)) for own in np.array_split(values, STRETCHES, axis=1)])


def best_shares(errors: Floats, gaps: Floats, optimism: Floats, benefit: int) -> Floats:
    """Regress the errors on the gaps at each step ahead, with Mallows' penalty (Hansen 2007).

    The `benefit` of the doubt is one standard error: 1 gives it to the rival, and -1 to the model.
    """
    gaps, errors = gaps * ~np.isnan(errors), np.nan_to_num(errors)
    # A node counts by the lesser of its two errors, so that one that goes far astray tells.
    sizes = np.minimum(*((own**2).sum(axis=1, keepdims=True) for own in (errors, errors - gaps)))
    weighted = np.divide(gaps, sizes, out=np.zeros(gaps.shape), where=sizes > 0)
    along, power = _by_stretch(weighted * errors), _by_stretch(weighted * gaps)
    best = along.sum(axis=0) / (total := power.sum(axis=0).clip(TINY))
    doubt, counted = np.linalg.norm(along - best * power, axis=0), sizes[:, 0] > 0
    shares = (best + (counted @ optimism + benefit * doubt) / total).clip(0, 1)
    shares = uniform_filter1d(shares, SMOOTHED_STEPS, mode="nearest").clip(0, 1)
    return shares * (np.mean(shares**2 * total) > LEAST_GAIN * counted.sum(axis=1).mean())


def widening(sizes: Floats, level: float) -> Floats:
    """Take errors over their half-widths. Widen a step that missed too often, beyond chance."""
    counts, misses = _by_stretch(~np.isnan(sizes)), _by_stretch(sizes > 1)
    excess, factors = misses - (1 - level) * counts, np.ones(len(sizes))
    for step in np.flatnonzero(excess.mean(axis=0) > excess.std(axis=0) / np.sqrt(STRETCHES - 1)):
        factors[step] = max(np.nanquantile(sizes[step], level), 1.0)
    factors[1:] = uniform_filter1d(factors, SMOOTHED_STEPS, mode="nearest")[1:]
    return factors
