"""A model's regions as patches of their cells, with no two neighbours of one colour."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from dask_cgp.numerics.arrays import Floats, Ints

# Pale, so that arrows and names stand out on them.
COLOURS = "#c6dbef", "#fde0b2", "#c7e9c0", "#e7cbe3", "#f3f0b4", "#d9d9d9", "#b9e4de", "#f6c9c4"
NEIGHBOURS = 8


@dataclass(frozen=True)
class Patches:
    # (box, 4): left, bottom, width and height. Off a grid, each box is a point and has no size.
    boxes: Floats
    region: Ints  # of each box
    colours: list[str]  # of each region

    @classmethod
    def of(cls, points: Floats, region: Ints, count: int, cell: Floats | None) -> Self:
        """On a grid, a row's neighbouring cells of one region make one box."""
        drawn = np.isfinite(points[:, 0])
        order = np.flatnonzero(drawn)[np.lexsort(points[drawn].T)]
        points, region = points[order], region[order]
        colours = _colours(points if cell is None else points / cell, region, count)
        if cell is None:
            return cls(np.pad(points, ((0, 0), (0, 2))), region, colours)
        across, up = np.diff(points, axis=0).T
        firsts = np.flatnonzero(
            np.append(True, (np.diff(region) != 0) | (up != 0) | (across > 1.5 * cell[0]))
        )
        lasts = np.append(firsts[1:], len(region)) - 1
        boxes = np.hstack([points[firsts] - cell / 2, points[lasts] - points[firsts] + cell])
        return cls(boxes, region[firsts], colours)


def _colours(points: Floats, region: Ints, count: int) -> list[str]:
    """Give each region in turn the colour that it borders on least, and of those the rarest."""
    nearest = KDTree(points).query(points, range(1, min(NEIGHBOURS + 1, len(points)) + 1))[1]
    chosen = np.full(count, -1)
    for own, cells in enumerate(
        np.split(nearest[region.argsort()], np.bincount(region, minlength=count).cumsum())[:-1]
    ):
        beside, used = (
            np.bincount(c + 1, minlength=len(COLOURS) + 1)[1:]
            for c in (chosen[region[cells.ravel()]], chosen)
        )
        chosen[own] = np.lexsort((used, beside))[0]
    return [COLOURS[own] for own in chosen]
