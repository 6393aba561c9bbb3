"""A (node, column) matrix, in memory or in a file."""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from dask_cgp.numerics.arrays import Floats, Ints

TILE_VALUES = 2**21


@dataclass(frozen=True)
class FileSheet:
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


Sheet: TypeAlias = Floats | FileSheet


def kept(values: Floats, folder: str | None) -> Sheet:
    """Return the values as they are or, given a scratch folder, as a file there."""
    if folder is None:
        return np.ascontiguousarray(values)
    return _written([values], values.shape, folder)


def _written(tiles: Iterable[Floats], shape: tuple[int, int], folder: str) -> FileSheet:
    # A fresh name, so a task that is run again never writes where another is reading.
    path = Path(folder, uuid.uuid4().hex)
    with path.open("wb") as file:
        for tile in tiles:
            np.ascontiguousarray(tile, float).tofile(file)
    return FileSheet(str(path), shape)


def joined(blocks: Sequence[Sheet], folder: str | None) -> Sheet:
    """Lay blocks of columns side by side, so that a node's row is one read and not one a block."""
    if len(blocks) == 1:
        return blocks[0]
    if folder is None:
        return np.hstack([block[:] for block in blocks])
    nodes, width = blocks[0].shape[0], sum(block.shape[1] for block in blocks)
    size = max(TILE_VALUES // max(width, 1), 1)
    tiles = (
        np.hstack([block[start : start + size] for block in blocks])
        for start in range(0, nodes, size)
    )
    return _written(tiles, (nodes, width), folder)
