"""The process as a linear regression for A.

Horner's rule writes the prediction as `U + A H`. Holding U and H as they are at some (A, c) leaves
one regression per node, all on the N signals in H.
"""

from dataclasses import dataclass

from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.sparse import rescaled


@dataclass(frozen=True)
class Linearisation:
    """Where to linearise.

    Given `weights` on the nodes' losses, the slopes at A are those of the whole weighted loss,
    which also counts how A acts within U and H. `step` shrinks the slopes, to take a shorter step.
    """

    adjacency: csr_array
    c: Floats
    weights: Floats | None = None
    step: float = 1.0

    def feedback(self) -> csr_array:
        """Return `W^-1 A' W`, which carries residuals back to the nodes that feed them."""
        assert self.weights is not None
        return rescaled(self.adjacency.T, self.weights)
