"""The series cut by nodes, so that a task has the whole record of a few of them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np

from dask_cgp.engine.execution import gather, run
from dask_cgp.engine.routes import room_to_hold
from dask_cgp.engine.scratch import Scratch, stored
from dask_cgp.engine.series import BLOCK_VALUES, Series
from dask_cgp.engine.tasks import Handle, Here, even_slices, share, task
from dask_cgp.engine.workers import Workers, active_client
from dask_cgp.errors import InputError
from dask_cgp.numerics.arrays import Ints, NodeRows

# Memory: the client takes up to 64 MiB of values, as a small panel or as a sample of a large one.
CLIENT_VALUES = 2**23


@dataclass(frozen=True)
class NodeBlocks:
    blocks: Sequence[Handle]  # each (step, node)
    nodes: Sequence[slice]  # of each block
    scratch: Scratch | None = None  # the folder that they are read from, which lives as long

    @classmethod
    def of(cls, series: Series) -> Self:
        """Read the series once. They wait on the workers or, with no room there, in files."""
        values, size = series.values, series.nodes * series.steps
        if size <= (BLOCK_VALUES if active_client() else CLIENT_VALUES):
            return cls([Here(series.last_steps(series.steps))], [slice(0, series.nodes)])
        count = -(-size // BLOCK_VALUES)
        nodes = even_slices(series.nodes, count + count % 2)  # An even number suits two workers.
        if isinstance(values, np.ndarray):
            return cls([share(values[:, own]) for own in nodes], nodes)
        if not room_to_hold(size, None, Workers.at_hand()):
            # Workers that share no disk keep the blocks after all, and spill them to their own.
            with suppress(InputError):
                (scratch := Scratch()).check(8 * size)
                return cls(_through_files(series, nodes, scratch), nodes, scratch)
        widths = tuple(own.stop - own.start for own in nodes)
        blocks = da.rechunk(values, (-1, widths), method="tasks").to_delayed().ravel()
        return cls(run("Sorting the series by node", keep=list(blocks))[1], nodes)

    def tasks(
        self, work: Callable[..., Any], shared: Any, own: Callable[[Ints], Any]
    ) -> list[Handle]:
        """Defer `work(values, shared, own(nodes))` for each block."""
        given = share(shared, self.blocks[0])
        pairs = zip(self.blocks, self.nodes, strict=True)
        return [task(work, block, given, own=own(np.r_[nodes])) for block, nodes in pairs]

    def columns(self, wanted: Ints) -> np.ndarray:
        """Bring these nodes to the client, in rising order."""
        tasks = [
            task(np.take, block, indices=own - nodes.start, axis=1)
            for block, nodes in zip(self.blocks, self.nodes, strict=True)
            if len(own := wanted[(nodes.start <= wanted) & (wanted < nodes.stop)])
        ]
        return np.hstack(gather("Reading a sample of the nodes", tasks))


def _through_files(series: Series, nodes: Sequence[slice], scratch: Scratch) -> list[Handle]:
    """Write each block of time with a row for each node, so that a node's share is one read."""
    blocks = series.blocks(longest=max(BLOCK_VALUES // series.nodes, 1))
    tasks = [task(_written, *series.window(*block), folder=scratch.path) for block in blocks]
    files = share(gather("Sorting the series by node", tasks))
    return [task(_read, files, nodes=own) for own in nodes]


def _written(*pieces: np.ndarray, folder: str) -> NodeRows:
    return stored(np.concatenate(pieces).T, folder)


def _read(files: Sequence[NodeRows], nodes: slice) -> np.ndarray:
    return np.vstack([file[nodes].T for file in files])
