"""A (node, column) matrix kept in blocks of columns, each in memory or in a file."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class FileBlock:
    """Rows of float64 in a file. They are read, not mapped: mapped pages count as memory in use."""

    path: str
    shape: tuple[int, int]
    nbytes = 0

    def __getitem__(self, rows: slice | Ints) -> Floats:
        size = 8 * self.shape[1]
        with Path(self.path).open("rb", buffering=0) as file:
            if isinstance(rows, slice):
                start, stop, _ = rows.indices(self.shape[0])
                values = np.fromfile(
                    file, count=(stop - start) * self.shape[1], offset=start * size
                )
                return values.reshape(stop - start, self.shape[1])
            values = np.empty((len(rows), self.shape[1]))
            for place, row in enumerate(rows.tolist()):
                file.seek(row * size)
                if file.readinto(values[place].data) != size:
                    raise OSError(f"The scratch file {self.path} was cut short.")
            return values


Block: TypeAlias = Floats | FileBlock


def kept(values: Floats, folder: str | None) -> Block:
    """Return the block as it is or, given a scratch folder, as a file there."""
    if folder is None:
        return np.ascontiguousarray(values)
    # A fresh name, so a task that is run again never writes where another is reading.
    path = str(Path(folder, uuid.uuid4().hex))
    np.ascontiguousarray(values, float).tofile(path)
    return FileBlock(path, values.shape)


@dataclass(frozen=True)
class Sheet:
    blocks: Sequence[Block]

    @property
    def width(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self.blocks)

    def rows(self, which: slice | Ints, dtype: Any = float) -> Floats:
        return np.concatenate([block[which] for block in self.blocks], axis=1, dtype=dtype)
