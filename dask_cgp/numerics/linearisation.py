"""The process as a linear regression for A.

Horner's rule writes the prediction as `U + A H`. Holding U and H as they are at some (A, c) leaves
one regression per node, all on the N signals in H.
"""

from dataclasses import dataclass

from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats


@dataclass(frozen=True)
class Linearisation:
    """Where to linearise.

    If `whole`, the slopes at A are those of the whole loss, which also counts how A acts within U
    and H; that needs the moments. `step` shrinks the slopes, to take a shorter step.
    """

    adjacency: csr_array
    c: Floats
    whole: bool = False
    step: float = 1.0
