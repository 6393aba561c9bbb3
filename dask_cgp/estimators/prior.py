"""What is known of the graph before the fit, by position."""

from dataclasses import dataclass

from dask_cgp.numerics.arrays import Floats


@dataclass(frozen=True)
class Prior:
    source_weights: Floats  # on the penalty of each node's outgoing edges; infinite bars them
