"""Find series that are copies of one another."""

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints

TOLERANCE = 1e-11


def first_copies(fingerprints: Floats) -> Ints:
    """For each row, return the first row that equals it up to sign and rounding.

    >>> first_copies(np.array([[1.0, 2.0], [3.0, 1.0], [-1.0, -2.0]]))
    array([0, 1, 0])
    """
    aligned = fingerprints * np.copysign(1.0, fingerprints[:, :1])
    order = np.argsort(aligned[:, 0], kind="stable")
    aligned = aligned[order]
    gaps = np.abs(np.diff(aligned, axis=0)).max(axis=1)
    opens = np.append(True, gaps > TOLERANCE * np.abs(aligned[1:]).max(axis=1))
    firsts = np.empty_like(order)
    firsts[order] = np.minimum.reduceat(order, np.flatnonzero(opens))[np.cumsum(opens) - 1]
    return firsts
