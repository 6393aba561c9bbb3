"""From a field's leading modes to regions: a varimax rotation, and a mode for each cell."""

import numpy as np

from dask_cgp.numerics.arrays import TINY_ROOT, Floats, Ints

# A rotation ends when its criterion gains less than this share, or after so many rounds.
SETTLED, MOST_ROUNDS = 1e-9, 1000
# Time: the rotation is found on at most so many cells, which gives its angles to about 1%.
ROTATED_CELLS = 20_000


def varimax(loadings: Floats) -> Floats:
    """Rotate (cell, mode) loadings until each cell has few large ones (Kaiser 1958).

    Every cell counts alike, however much of it the modes hold: Kaiser's normalisation.
    """
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True).clip(TINY_ROOT)
    if len(unit) > ROTATED_CELLS:
        unit = np.random.default_rng(0).choice(unit, ROTATED_CELLS, replace=False)
    rotation, reached = np.eye(loadings.shape[1]), 0.0
    for _ in range(MOST_ROUNDS):
        squares = (turned := unit @ rotation) ** 2
        left, sizes, right = np.linalg.svd(unit.T @ (turned * (squares - squares.mean(axis=0))))
        rotation, before, reached = left @ right, reached, sizes.sum()
        if reached <= before * (1 + SETTLED):
            break
    return loadings @ rotation


def regions_of(loadings: Floats, areas: Floats, one_each: bool = False) -> Ints:
    """Give each cell to its largest loading, in at most as many regions as there are modes.

    A mode's two poles would cancel in a mean. So each competes, and those with most variance stay.
    A mode that is nowhere the largest has no region, unless there is to be `one_each`.
    """
    poles, count = np.hstack([loadings, -loadings]), loadings.shape[1]
    held = np.bincount(poles.argmax(axis=1), areas * poles.max(axis=1) ** 2, poles.shape[1])
    poles = poles[:, np.lexsort((-poles.max(axis=0), -held))[:count]]
    if not one_each:
        poles = poles[:, : np.count_nonzero(held)]
    regions = poles.argmax(axis=1)
    for empty in np.setdiff1d(np.arange(poles.shape[1]), regions):
        # It takes the half that it loads most on, of the region where it comes nearest to winning.
        sizes, margins = np.bincount(regions), poles[:, empty] - poles.max(axis=1)
        nearest = np.where(sizes[regions] > 1, margins, -np.inf).argmax()
        cells = np.flatnonzero(regions == regions[nearest])
        regions[cells[np.argsort(-margins[cells], kind="stable")[: len(cells) // 2]]] = empty
    return regions
