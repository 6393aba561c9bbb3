"""What the rows of a regression pay for their coefficients.

    level_n * sum_j weight_j * (1 - discount_nj) * (|w_j| + ridge * w_j^2 / 2)

With groups, the regressors are `group` lags of each source, and `|w_j|` becomes the Euclidean norm
over a source's lags.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.masks import Mask


@dataclass(frozen=True)
class Penalty:
    """A decreasing path of penalties for some rows."""

    levels: Floats  # (path, row)
    weights: Floats  # (regressor,); infinite bars a regressor
    discounts: csr_array | None = None  # (row, regressor); 1 lifts the penalty
    mask: Mask | None = None
    ridge: float = 0.0
    group: int = 1
    most: int | None = None  # regressors in a row; one that wants more is left short of its optimum

    def of_rows(self, rows: slice) -> Self:
        return replace(
            self,
            levels=self.levels[:, rows],
            discounts=None if self.discounts is None else self.discounts[rows],
            mask=self.mask and self.mask.of_rows(rows),
        )

    def of_regressors(self, kept: Ints) -> Self:
        return replace(
            self,
            weights=self.weights[kept],
            discounts=None if self.discounts is None else self.discounts[:, kept],
            mask=self.mask and replace(self.mask, entries=self.mask.entries[:, kept]),
        )

    def prices(self, coefs: csr_array) -> Floats:
        """Return what multiplies the size of each entry, at the path's last point."""
        rows, columns = coefs.tocoo().coords
        kept = np.ones(coefs.nnz)
        if coefs.nnz and self.discounts is not None:
            kept -= self.discounts[rows, columns]
        return self.levels[-1, rows] * kept * np.where(kept > 0, self.weights[columns], 0.0)

    def value(self, coefs: csr_array) -> float:
        """Return the ungrouped penalty of all rows together."""
        return float(self.prices(coefs) @ (np.abs(coefs.data) + self.ridge * coefs.data**2 / 2))
