"""A model's process as plain arrays, to be applied to signals here or on a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from dask_cgp.model import adjacency_of, is_polynomial, later_filters_of
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.polynomials import apply_filters
from dask_cgp.numerics.sparse import add_product


@dataclass(frozen=True)
class Dynamics:
    """Either A with c, or one matrix per lag. Powers of A are never formed."""

    matrices: Sequence[csr_array]
    c: Floats | None

    @classmethod
    def of(cls, model: xr.Dataset) -> Self:
        if is_polynomial(model):
            return cls([adjacency_of(model)], model["c"].values)
        return cls([adjacency_of(model), *later_filters_of(model)], None)

    @property
    def lags(self) -> int:
        return len(self.matrices if self.c is None else self.c)

    def step(self, past: Sequence[Floats]) -> Floats:
        """Predict from (node, column) signals, the latest first."""
        if self.c is not None:
            return apply_filters(self.matrices[0], self.c, past)
        total = np.zeros(past[0].shape)
        for matrix, signal in zip(self.matrices, past, strict=True):
            add_product(total, matrix, signal)
        return total
