"""Residuals split into a clipped part and outliers, as Huber's loss does."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import Floats


@dataclass(frozen=True)
class Clipping:
    """Means over time, by node. Each block of steps gives its share, so the blocks' add."""

    losses: Floats
    mean_squares: Floats  # of the clipped residuals
    inliers: Floats  # the share of steps that were not clipped

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def clip_residuals(residuals: Floats, thresholds: Floats, steps: int) -> tuple[Floats, Clipping]:
    """Return the outliers in (node, step) residuals, and this block's share of `steps` steps."""
    clipped = residuals.clip(-thresholds[:, None], thresholds[:, None])
    outliers, squares = residuals - clipped, np.einsum("nt,nt->n", clipped, clipped)
    losses = squares / 2 + thresholds * np.abs(outliers).sum(axis=1)
    return outliers, Clipping(losses / steps, squares / steps, (outliers == 0).sum(axis=1) / steps)
