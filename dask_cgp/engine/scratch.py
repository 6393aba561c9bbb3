"""Tiles on disk, for series that are larger than a worker, and the folders that hold them."""

import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np

from dask_cgp.engine.workers import blind_to
from dask_cgp.errors import InputError
from dask_cgp.numerics.arrays import TILE_VALUES, Floats, Ints, NodeRows


class Scratch:
    """A folder that is removed when the last reference to it goes, or at exit."""

    path: str

    def __init__(self, parent: "Scratch | None" = None) -> None:
        self._parent = parent
        home = parent.path if parent else dask.config.get("temporary-directory", None)
        try:
            Path(home or ".").mkdir(parents=True, exist_ok=True)
            self.path = str(Path(tempfile.mkdtemp(prefix="dask-cgp-scratch-", dir=home)).resolve())
        except OSError as error:
            raise InputError(
                f"Cannot make a scratch folder in {home or tempfile.gettempdir()} "
                f"({error.strerror}). Set DASK_TEMPORARY_DIRECTORY to a writable one."
            ) from None
        self.remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        _IN_USE.add(self)

    def check(self, needed_bytes: int) -> None:
        way_out = "Set DASK_TEMPORARY_DIRECTORY to a large folder that all share, or add memory."
        if (free := shutil.disk_usage(self.path).free) < needed_bytes:
            raise InputError(
                f"The series exceed a worker, and need {needed_bytes / 2**30:.1f} GiB of scratch "
                f"space where {Path(self.path).parent} has {free / 2**30:.1f}. {way_out}"
            )
        if blind := blind_to(self.path):
            raise InputError(
                "The series exceed a worker, so they go to scratch files, but the worker "
                f"{blind} cannot see {Path(self.path).parent}. {way_out}"
            )


_IN_USE: weakref.WeakSet[Scratch] = weakref.WeakSet()


def remove_all_scratch() -> None:
    for scratch in list(_IN_USE):
        scratch.remove()


@dataclass(frozen=True)
class TiledFile:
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


def stored(values: Floats, folder: str | None) -> NodeRows:
    """Return the values as they are or, given a scratch folder, as a file there."""
    if folder is None:
        return np.ascontiguousarray(values)
    return _written([values], values.shape, folder)


def _written(tiles: Iterable[Floats], shape: tuple[int, int], folder: str) -> TiledFile:
    Path(folder).stat()  # On a worker that lacks the folder, the error then names it.
    # A fresh name, so a task that is run again never writes where another is reading.
    path = Path(folder, uuid.uuid4().hex)
    with path.open("wb") as file:
        for tile in tiles:
            np.ascontiguousarray(tile, float).tofile(file)
    return TiledFile(str(path), shape)


def side_by_side(blocks: Sequence[NodeRows], folder: str | None) -> NodeRows:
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
