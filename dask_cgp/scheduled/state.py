"""What one run leaves for the next, and whether the next may use it."""

import zipfile
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import xarray as xr

from dask_cgp._version import __version__
from dask_cgp.engine import codec
from dask_cgp.engine.incremental import Segment, Sums
from dask_cgp.engine.reduction import ColumnStatistics
from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.moments.lagged_products import Moments
from dask_cgp.numerics.preprocessing import TrendSums
from dask_cgp.prepare.dimensions import node_identities

# Penalties and lags are chosen again once this share of the steps is new.
RETUNE_SHARE = 0.25


@dataclass(frozen=True)
class Snapshot:
    """The input as a run found it."""

    options: str
    nodes: str
    first: int  # the window, in the store's steps
    stop: int
    chunk_steps: int
    chunks: Sequence[str]  # a mark for each whole stretch of `chunk_steps`

    @property
    def settled(self) -> int:
        """Return the steps in whole chunks. The last chunk is written again by an append."""
        return min(len(self.chunks) * self.chunk_steps, self.stop)


@dataclass(frozen=True)
class State:
    version: str
    snapshot: Snapshot
    times: str
    anchor: int  # the store's step at which the clock and the trend begin
    span: int  # the trend's length
    tuned_until: int  # the window's stop when the penalties were chosen
    segments: Sequence[Segment]
    # The window's values up to `snapshot.settled`, in which the next run looks for new events.
    last_values: Floats | None = None

    @classmethod
    def decoded(cls, content: bytes) -> Self | None:
        try:
            return codec.decode(
                content, [cls, Snapshot, Segment, Sums, ColumnStatistics, TrendSums, Moments]
            )
        except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError):
            return None

    def obstacle(
        self, now: Snapshot, array: xr.DataArray, time: Hashable, tuned: bool, trend: bool
    ) -> str | None:
        """Return why these sums cannot be carried on, if they cannot."""
        old, since = self.snapshot, now.first // now.chunk_steps
        reasons = {
            "dask-cgp was upgraded": self.version != __version__,
            "the options changed": old.options != now.options,
            "the nodes changed": old.nodes != now.nodes,
            "earlier times changed": now.first < old.first
            or now.stop < old.stop
            or self.times != times_mark(array, time, old.stop),
            "earlier values changed": old.chunk_steps != now.chunk_steps
            # The mark of a chunk that the window has begun to leave lacks its drivers' part.
            or len(now.chunks) < len(old.chunks)
            or not all(map(str.startswith, old.chunks[since:], now.chunks[since:])),
            "enough is new to choose the penalties again": tuned
            and now.stop - self.tuned_until > RETUNE_SHARE * (now.stop - now.first),
            "the series have outgrown their trend": trend
            and now.stop - self.anchor > 2 * self.span,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)


def times_mark(array: xr.DataArray, time: Hashable, stop: int) -> str:
    index = array.get_index(time)[:stop]
    values = index.asi8 if isinstance(index, xr.CFTimeIndex) else index.to_numpy()
    return codec.digest(values.astype(str) if values.dtype == object else values)


def nodes_mark(coords: xr.Dataset) -> str:
    return codec.digest(list(map(str, node_identities(coords))))
