"""Turn some steps of a field's cells, or of a group's series, into those of the regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.errors import warn
from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.transforms import Transform
from dask_cgp.treatments.counters import Counters
from dask_cgp.treatments.treatment import Steps

PARTLY_SEEN = (
    "Where cells are missing, a region's mean follows its other cells' departures from their "
    "means. It is missing where those cover under half of the region."
)
PARTLY_SEEN_GROUP = "A group's mean is that of its other series, if at least half of them are seen."


@dataclass(frozen=True)
class CellWeights:
    """All that a worker needs to turn some steps of the cells into those of the regions."""

    region: Ints  # of each cell, or -1
    share: Floats  # of its region's area
    level: Floats  # its mean, so that a region's level does not move when a cell goes missing
    sentinels: Sequence[float] = ()
    warns: bool = False
    # The cells that are counters, if any. All cells of a region that has one are averaged by their
    # changes, and their `level` is their mean change.
    counter: Flags | None = None
    # Where regions overlap, a cell's `region` is its smallest. These are its shares of the others.
    overlaps: csr_array | None = None  # (cell, region)
    # Series that are no cells are averaged after these transforms, about their `level` and in these
    # units.
    codes: Ints | None = None
    unit: Floats | None = None

    @property
    def count(self) -> int:
        return int(self.region.max() + 1 if self.overlaps is None else self.overlaps.shape[1])

    @property
    def sizes(self) -> Ints:
        """Count each region's cells."""
        return np.bincount(self._matrix.indices, minlength=self.count)

    @property
    def halo(self) -> int:
        """Return how many earlier steps a mean can depend on."""
        return 0 if self.counter is None and self.codes is None else 2

    @property
    def summed_regions(self) -> Flags:
        """Flag the regions whose `means` are changes, which are then added up."""
        counters = self.region[self._inside][
            [] if self.counter is None else self.counter[self._inside]
        ]
        return np.isin(np.arange(self.count), counters)

    def of_cells(self, cells: Ints) -> "CellWeights":
        """Return the weights of these cells. One of -1 is in no region."""
        tables = {
            name: getattr(self, name)
            for name in ("share", "level", "counter", "overlaps", "codes", "unit")
        }
        taken: dict[str, Any] = {
            name: None if own is None else own[cells] for name, own in tables.items()
        }
        return replace(self, region=np.where(cells >= 0, self.region[cells], -1), **taken)

    def means(self, *pieces: np.ndarray, runs: Ints, positions: Ints, skip: int) -> Floats:
        values, steps = (
            np.concatenate(pieces).take(self._inside, axis=1),
            Steps.within(runs, positions),
        )
        values, level = Transform(sentinels=self.sentinels).levels(values), self.level[self._inside]
        was_missing = np.isnan(values[skip:]).any()
        if self.counter is not None:
            values = self._with_changes(values, steps)
        if self.codes is not None:
            values, level = self._in_standard_units(values, steps), 0 * level
        values = values[skip:]
        if not (missing := np.isnan(values)).any():
            return values @ self._matrix
        if self.warns and was_missing:
            warn(PARTLY_SEEN if self.codes is None else PARTLY_SEEN_GROUP)
        seen = ~missing @ self._matrix
        departures = np.where(missing, 0.0, values - level) @ self._matrix
        return level @ self._matrix + departures / np.where(2 * seen >= 1, seen, np.nan)

    def _in_standard_units(self, values: Floats, steps: Steps) -> Floats:
        """A run's first change is taken to be the usual one."""
        assert self.codes is not None
        assert self.unit is not None
        transform = Transform(self.codes[self._inside])
        levels = transform.levels(values)
        signal = (
            transform.signal(levels, steps.before(levels)) - self.level[self._inside]
        ) / self.unit[self._inside]
        return np.where(steps.depths[:, None] < transform.orders, 0 * levels, signal)

    def _with_changes(self, values: Floats, steps: Steps) -> Floats:
        """A counter that falls, and a run's first step, are taken to have changed as usual."""
        assert self.counter is not None
        changes = values - steps.before(values)
        is_fall = np.isnan(Counters(self.counter[self._inside]).apply(changes, steps)) & ~np.isnan(
            changes
        )
        changes = np.where(is_fall | ~steps.follows[:, None], self.level[self._inside], changes)
        return np.where(self.summed_regions[self.region[self._inside]], changes, values)

    @cached_property
    def _inside(self) -> Ints:
        return np.flatnonzero(self.region >= 0)

    @cached_property
    def _matrix(self) -> csr_array:
        places = np.arange(len(self._inside)), self.region[self._inside]
        matrix = csr_array((self.share[self._inside], places), (len(self._inside), self.count))
        return matrix if self.overlaps is None else matrix + self.overlaps[self._inside]
