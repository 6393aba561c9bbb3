"""Which regressors each row may use."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Mask:
    """Either the only entries allowed, or the only ones barred: whichever list is the short one."""

    entries: csr_array  # (row, regressor)
    allows: bool

    def of_rows(self, rows: slice | Ints) -> Self:
        return replace(self, entries=self.entries[rows])

    def repeated(self, times: int) -> Self:
        return replace(self, entries=sparse.hstack([self.entries] * times, format="csr"))

    def hide_barred(self, tile: Floats, first: int) -> None:
        """Zero what is barred in a tile of the regressors from `first` on."""
        listed = self.entries[:, first : first + tile.shape[1]].tocoo().coords
        values = tile[listed]
        if self.allows:
            tile[:] = 0.0
        tile[listed] = values if self.allows else np.zeros_like(values)
