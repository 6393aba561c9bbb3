"""What is known of the graph before the fit, by position."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.masks import Mask


@dataclass(frozen=True)
class Prior:
    source_weights: Floats  # on the penalty of each node's outgoing edges; infinite bars them
    unpenalized: csr_array  # ones, at [target, source]
    mask: Mask | None = None
    graph: csr_array | None = None  # all of A, if it is known
    graph_weighted: bool = True  # if not, its scale and its diagonal are left to fit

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
