"""What is done to the values step by step before a fit, and undone after it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.levels import Jumps
from dask_cgp.numerics.preprocessing import is_sentinel

# Transforms go by the codes of FRED-MD (McCracken and Ng 2016). Codes 1 to 3 are the values and
# their first and second differences, and 4 to 6 the same of their logarithms.
AS_THEY_ARE, LOGARITHM, CHANGE_IN_GROWTH = 1, 4, 7
_DIFFERENCES = np.array([0, 0, 1, 2, 0, 1, 2, 2])  # by code


@dataclass(frozen=True)
class Transform:
    """What the user asked for, by `codes`; then what was found to be needed, node by node."""

    codes: Ints | int = AS_THEY_ARE
    sentinels: Sequence[float] = ()
    random_walks: Flags | None = None  # the nodes to difference
    spike_limits: Floats | None = None  # how far from both its neighbours a reading may lie
    counters: Flags | None = None  # the random walks whose every fall is a reset, and so missing
    jumps: Jumps | None = None

    @property
    def logarithmic(self) -> Flags:
        return np.asarray((self.codes >= LOGARITHM) & (self.codes != CHANGE_IN_GROWTH))

    @property
    def orders(self) -> Ints:
        """Return how often each node is differenced."""
        asked = np.asarray(_DIFFERENCES[self.codes])
        return asked if self.random_walks is None else np.maximum(asked, self.random_walks)

    @property
    def differences(self) -> int:
        """Return the steps that each run loses."""
        return int(self.orders.max())

    @property
    def is_asked(self) -> bool:
        return bool(np.any(self.codes != AS_THEY_ARE))

    @property
    def changes_values(self) -> bool:
        return bool(self.sentinels) or self.hides_marks

    @property
    def hides_marks(self) -> bool:
        return (
            bool(self.is_asked or self.differences or self.jumps) or self.spike_limits is not None
        )

    def levels(self, raw: np.ndarray) -> Floats:
        """Return new floats, before any differencing. What has no logarithm becomes infinite."""
        values = np.array(raw, float)
        for sentinel in self.sentinels:
            values[is_sentinel(values, sentinel)] = np.nan
        if self.logarithmic.any():
            with np.errstate(divide="ignore"):
                np.log(np.maximum(values, 0.0), out=values, where=self.logarithmic)
        return values

    def despiked(self, levels: Floats, joined: Flags) -> Floats:
        """Put lone bad readings midway between their neighbours.

        `joined` says whether each step but the first is in one run with the step before.
        """
        if self.spike_limits is None:
            return levels
        step, node = np.nonzero(np.abs(spike_sizes(levels, joined)) > self.spike_limits)
        levels = levels.copy()
        levels[step, node] = (levels[step - 1, node] + levels[step + 1, node]) / 2
        return levels

    def signal(self, levels: Floats, before: Floats) -> Floats:
        """Difference where that is called for. An infinity stays one, to be reported."""
        if not self.differences:
            return levels
        with np.errstate(invalid="ignore", divide="ignore"):
            start, unit = self._start_and_unit(before, None)
            signal = np.where(np.isinf(levels), levels, (levels - start) / unit)
        return (
            signal
            if self.counters is None
            else np.where(self.counters & (signal < 0), np.nan, signal)
        )

    def restored(self, signal: Floats, before: Floats, earlier: Floats | None = None) -> Floats:
        """Undo `signal`. By default, the levels two steps `earlier` are a row up in `before`."""
        with np.errstate(invalid="ignore", divide="ignore"):
            start, unit = self._start_and_unit(before, earlier)
            return start + unit * signal

    def _start_and_unit(
        self, before: Floats, earlier: Floats | None
    ) -> tuple[Floats, Floats | float]:
        """Return the level that a signal of 0 would give, and what one unit of it adds."""
        start = np.where(self.orders > 0, before, 0.0)
        if self.differences < 2:
            return start, 1.0
        earlier = np.roll(before, 1, axis=0) if earlier is None else earlier
        is_relative = self.codes == CHANGE_IN_GROWTH
        carried_on = np.where(is_relative, before**2 / earlier, 2 * before - earlier)
        return np.where(self.orders == 2, carried_on, start), np.where(is_relative, before, 1.0)

    def raw(self, levels: Floats) -> Floats:
        return np.exp(levels, out=levels.copy(), where=self.logarithmic)


def spike_sizes(levels: Floats, joined: Flags) -> Floats:
    """Return how far each reading stands above both its neighbours, or below both; else 0.

    >>> spike_sizes(np.array([[0.0], [5], [1], [2], [9]]), np.ones(4, bool)).ravel()
    array([ 0.,  4., -1.,  0.,  0.])
    """
    sizes = np.zeros(levels.shape)
    with np.errstate(invalid="ignore", over="ignore"):
        moves = np.diff(levels, axis=0)
        moves[~(np.isfinite(moves) & joined[:, None])] = 0.0
    rise, fall = moves[:-1], -moves[1:]
    # The median of the rise, the fall and 0.
    np.maximum(rise, fall, out=(inner := sizes[1:-1]))
    np.maximum(np.minimum(inner, 0.0, out=inner), np.minimum(rise, fall, out=fall), out=inner)
    return sizes
