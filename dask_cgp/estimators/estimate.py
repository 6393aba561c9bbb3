"""What an estimator hands back, in the problem's own units and by position."""

from dataclasses import dataclass, field
from typing import Any

from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """A fitted process: polynomial filters if `c` is given, else one free matrix per lag."""

    adjacency: csr_array
    noise_variance: Floats
    penalty: Floats  # lambda1, row by row
    violation: Floats  # of each row's optimality conditions, relative to its penalty
    c: Floats | None = None
    later_filters: tuple[csr_array, ...] = ()  # R_2..R_M
    facts: dict[str, Any] = field(default_factory=dict)  # for the model's attrs
