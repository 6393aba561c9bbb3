"""Small statistics of (step, node) values that may have gaps."""

from dataclasses import replace

import numpy as np

from dask_cgp.numerics.arrays import TINY_ROOT, Floats, Ints
from dask_cgp.numerics.levels import means_by
from dask_cgp.numerics.preprocessing import Basis, TrendSums

# Where one wild step must make no link, values are clipped at so many standard deviations.
CLIPPED_AT = 2.5


def residuals(values: Floats, terms: Floats) -> Floats:
    """Regress each column on the terms, at the steps where it is known. The first is a constant."""
    values = values - mean_of_known(values)
    if terms.shape[1] == 1:
        return values
    if not ((unknown := np.isnan(values)).any(axis=0) & ~unknown.all(axis=0)).any():
        along = terms.T @ np.nan_to_num(values)
        return values - terms @ np.linalg.lstsq(terms.T @ terms, along, rcond=None)[0]
    origin = np.zeros((terms.shape[1], values.shape[1]))
    return values - terms @ TrendSums.of(np.nan_to_num(values), terms, origin, unknown).fitted()[0]


def less_curves(
    values: Floats, basis: Basis, positions: Ints, drivers: Floats | None = None
) -> Floats:
    """Take a trend, cycles and any outside drivers off each column."""
    terms = replace(basis, profile=None).at(positions)
    if drivers is not None:
        terms = np.hstack([terms, standardized(drivers)])
    if basis.profile:  # Means by slot do the work of hundreds of columns, in little memory.
        slots = np.unique_inverse(basis.profile.slots(positions))[1]
        values, terms[:, 1:] = less_means_by(values, slots), less_means_by(terms[:, 1:], slots)
    return residuals(values, terms)


def less_means_by(values: Floats, groups: Ints) -> Floats:
    return values - means_by(values, groups, groups.max() + 1)[groups]


def standardized(values: Floats) -> Floats:
    return (values - values.mean(axis=0)) / values.std(axis=0).clip(TINY_ROOT)


def clipped_to_unit(rows: Floats) -> Floats:
    """Clip (node, step) values, and give each row a mean of 0 and a length of 1."""
    rows = rows - rows.mean(axis=1, keepdims=True)
    limits = CLIPPED_AT * rows.std(axis=1, keepdims=True)
    rows = rows.clip(-limits, limits)
    rows -= rows.mean(axis=1, keepdims=True)  # Clipping moves the mean of a skewed series.
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(TINY_ROOT)


def mean_of_known(values: Floats) -> Floats:
    if not np.isnan(totals := values.sum(axis=0)).any():
        return totals / max(len(values), 1)
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def carry_of(values: Floats) -> Floats:
    """Return each column's regression on its own last step; NaN if it never leaves zero."""
    now, before = values[1:], values[:-1]
    if (unknown := np.isnan(values)).any():
        now, before = (np.where(unknown[1:] | unknown[:-1], 0.0, own) for own in (now, before))
    with np.errstate(invalid="ignore"):
        return np.einsum("tn,tn->n", now, before) / np.einsum("tn,tn->n", before, before)


def shocks_of(values: Floats) -> Floats:
    """Return what each column's last step leaves unexplained, from the second step on."""
    return values[1:] - np.nan_to_num(carry_of(values)).clip(0, 1) * values[:-1]


def sample_by_carry(carry: Floats, most: int) -> Ints:
    """Return up to so many of the columns that vary, the same ones in whatever order they come."""
    varying = np.argsort(carry.astype(np.float32), kind="stable")[: np.isfinite(carry).sum()]
    return varying[:: len(varying) // most + 1]


def sample_of(signal: Floats, most: int) -> Floats:
    return signal[:, sample_by_carry(carry_of(signal), most)]
