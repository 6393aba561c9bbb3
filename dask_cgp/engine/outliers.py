"""A pass over the series that takes the outliers out of the targets' moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from dask_cgp.engine.execution import Handle, Here, gather, run, share, task, tree_reduce
from dask_cgp.numerics.arrays import Floats, HoldsArrays
from dask_cgp.numerics.clipping import Clipping, clip_residuals
from dask_cgp.numerics.covariances import Covariances
from dask_cgp.numerics.dynamics import Dynamics


def without_outliers(
    moments: Handle, blocks: Sequence[Handle], dynamics: Dynamics, thresholds: Floats, steps: int
) -> tuple[Handle, Clipping]:
    given = share((dynamics, thresholds))
    total = tree_reduce(_add, [task(_find, block, given, steps=steps) for block in blocks])
    if isinstance(moments, Here):
        total = Here(gather("Clipping outliers", [total])[0])
    (clipping,), (total,) = run("Clipping outliers", [task(_clipping_of, total)], [total])
    return task(_corrected, moments, total), clipping


@dataclass(frozen=True)
class _Outliers(HoldsArrays):
    by_past: Floats  # (node, lag x node)
    lost_power: Floats
    clipping: Clipping

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.by_past + other.by_past,
            self.lost_power + other.lost_power,
            self.clipping + other.clipping,
        )


def _find(stack: Floats, given: tuple[Dynamics, Floats], steps: int) -> _Outliers:
    present, past = stack[0], stack[1:]
    outliers, clipping = clip_residuals(present - given[0].step(past), given[1], steps)
    by_past = outliers @ past.reshape(-1, past.shape[-1]).T
    lost_power = np.einsum("nt,nt->n", outliers, 2 * present - outliers)
    return _Outliers(by_past / steps, lost_power / steps, clipping)


def _add(*parts: _Outliers) -> _Outliers:
    return reduce(add, parts)


def _clipping_of(outliers: _Outliers) -> Clipping:
    return outliers.clipping


def _corrected(moments: Covariances, outliers: _Outliers) -> Covariances:
    # Of the targets' products with each other, only the diagonal enters a fit.
    present = moments.present - np.diag(outliers.lost_power)
    return replace(moments, present=present, cross=moments.cross - outliers.by_past)
