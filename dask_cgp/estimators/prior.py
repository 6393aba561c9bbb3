"""What is known of the graph before the fit, by position."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.masks import Mask
from dask_cgp.numerics.rows import Penalty


@dataclass(frozen=True)
class Prior:
    source_weights: Floats  # on the penalty of each node's outgoing edges; infinite bars them
    unpenalized: csr_array  # ones, at [target, source]
    mask: Mask | None = None

    @property
    def pairs(self) -> int:
        """Return how many edges between different nodes are possible."""
        nodes = len(self.source_weights)
        if self.mask is None:
            return nodes * (nodes - 1)
        listed = self.mask.entries.nnz - np.count_nonzero(self.mask.entries.diagonal())
        return int(listed if self.mask.allows else nodes * (nodes - 1) - listed)

    def with_free_diagonal(self) -> Self:
        own = np.ones(len(self.source_weights))
        if self.mask is not None:
            own *= (self.mask.entries.diagonal() != 0) == self.mask.allows
        return replace(self, unpenalized=self.unpenalized.maximum(sparse.diags_array(own)).tocsr())

    def penalty(self, levels: Floats, lags: int = 1) -> Penalty:
        """Return the penalty that treats each of `lags` matrices alike."""
        return Penalty(
            levels[None],
            np.tile(self.source_weights, lags),
            sparse.hstack([self.unpenalized] * lags, format="csr"),
            self.mask and self.mask.repeated(lags),
        )
