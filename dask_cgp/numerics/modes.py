"""From a field's leading modes to regions: a varimax rotation, and a mode for each cell."""

import numpy as np

from dask_cgp.numerics.arrays import TINY_ROOT, Floats, Ints

# A rotation ends when its criterion gains less than this share, or after so many rounds.
SETTLED, MOST_ROUNDS = 1e-9, 1000


def varimax(loadings: Floats) -> Floats:
    """Rotate (cell, mode) loadings until each cell has few large ones (Kaiser 1958).

    Every cell counts alike, however much of it the modes hold: Kaiser's normalisation.
    """
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True).clip(TINY_ROOT)
    rotation, reached = np.eye(loadings.shape[1]), 0.0
    for _ in range(MOST_ROUNDS):
        squares = (turned := unit @ rotation) ** 2
        left, sizes, right = np.linalg.svd(unit.T @ (turned * (squares - squares.mean(axis=0))))
        rotation, before, reached = left @ right, reached, sizes.sum()
        if reached <= before * (1 + SETTLED):
            break
    return loadings @ rotation


def regions_of(loadings: Floats, areas: Floats) -> Ints:
    """Give each cell to its largest loading, in at most as many regions as there are modes.

    A mode's two poles would cancel in a mean. So each competes, and those with most variance stay.
    """
    poles = np.hstack([loadings, -loadings])
    held = np.bincount(poles.argmax(axis=1), areas * poles.max(axis=1) ** 2, poles.shape[1])
    kept = np.argsort(-held, kind="stable")[: min(loadings.shape[1], np.count_nonzero(held))]
    return poles[:, kept].argmax(axis=1)
