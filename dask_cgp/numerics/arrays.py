"""Array type names, and sizes for the records that hold arrays."""

import sys
from itertools import chain
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]

TILE_VALUES = 2**21
# Guards, not thresholds: a square and a value that are as good as zero, and a value whose square
# would overflow.
TINY, TINY_ROOT, HUGE = 1e-300, 1e-150, 1e150
# The share of a sum of squares that rounding may have made.
ROUNDING = 1e-12


class NodeRows(Protocol):
    """A (node, column) matrix whose rows are read on demand: an array, or tiles on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def nbytes(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> Floats: ...


class HoldsArrays:
    """Report the arrays' bytes as the object's size, which Dask schedules and spills by."""

    def __sizeof__(self) -> int:
        fields = (part if isinstance(part, tuple) else (part,) for part in vars(self).values())
        return sum(getattr(part, "nbytes", sys.getsizeof(part)) for part in chain(*fields))
