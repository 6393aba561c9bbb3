"""A pass over the series that takes the outliers out of the targets' moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dask_cgp.engine.execution import Handle, Here, gather, run, share, task, total
from dask_cgp.numerics.arrays import Floats, HoldsArrays
from dask_cgp.numerics.clipping import Clipping
from dask_cgp.numerics.covariances import Covariances
from dask_cgp.numerics.dynamics import Dynamics
from dask_cgp.numerics.time_blocks import TimeBlock


def without_outliers(
    moments: Handle, blocks: Sequence[Handle], dynamics: Dynamics, thresholds: Floats, steps: int
) -> tuple[Handle, Clipping]:
    given = share((dynamics, thresholds))
    found = total([task(_find, block, given, steps=steps) for block in blocks])
    if isinstance(moments, Here):
        found = Here(gather("Clipping outliers", [found])[0])
    (clipping,), (found,) = run("Clipping outliers", [task(_clipping_of, found)], [found])
    return task(_corrected, moments, found), clipping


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


def _find(block: TimeBlock, given: tuple[Dynamics, Floats], steps: int) -> _Outliers:
    cleaned, clipping = block.clipped(given, steps, None)
    assert cleaned.present is not None
    values = block.values[:]
    present, outliers = values[:, block.steps], (values - cleaned.present[:])[:, block.steps]
    lags = range(1, given[0].lags + 1)
    by_past = np.hstack([outliers @ values[:, block.steps - lag].T for lag in lags])
    lost_power = np.einsum("nt,nt->n", outliers, 2 * present - outliers)
    return _Outliers(by_past / steps, lost_power / steps, clipping)


def _clipping_of(outliers: _Outliers) -> Clipping:
    return outliers.clipping


def _corrected(moments: Covariances, outliers: _Outliers) -> Covariances:
    # Of the targets' products with each other, only the diagonal enters a fit.
    present = moments.present - np.diag(outliers.lost_power)
    return replace(moments, present=present, cross=moments.cross - outliers.by_past)
