"""Folders for the blocks of a series that is larger than a worker."""

import shutil
import tempfile
import weakref
from pathlib import Path

import dask

from dask_cgp.engine.workers import active_client
from dask_cgp.errors import InputError


class Scratch:
    """A folder that is removed when the last reference to it goes, or at exit."""

    path: str

    def __init__(self, parent: "Scratch | None" = None) -> None:
        self._parent = parent
        home = parent.path if parent else dask.config.get("temporary-directory", None)
        self.path = str(Path(tempfile.mkdtemp(prefix="dask-cgp-scratch-", dir=home)).resolve())
        self.remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        _IN_USE.add(self)

    def check(self, needed_bytes: int) -> None:
        way_out = "Set DASK_TEMPORARY_DIRECTORY to a large folder that all share, or add memory."
        if (free := shutil.disk_usage(self.path).free) < needed_bytes:
            raise InputError(
                f"The series exceed a worker, and need {needed_bytes / 2**30:.1f} GiB of scratch "
                f"space where {Path(self.path).parent} has {free / 2**30:.1f}. {way_out}"
            )
        if (client := active_client()) and not all(client.run(Path(self.path).is_dir).values()):
            raise InputError(
                "The series exceed a worker, so they go to scratch files, but the workers cannot "
                f"see {Path(self.path).parent}. {way_out}"
            )


_IN_USE: weakref.WeakSet[Scratch] = weakref.WeakSet()


def remove_all_scratch() -> None:
    for scratch in list(_IN_USE):
        scratch.remove()
