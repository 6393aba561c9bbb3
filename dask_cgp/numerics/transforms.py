"""Logarithms and differences, which are taken before a fit and undone after it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.preprocessing import is_sentinel

# Transforms go by the codes of FRED-MD (McCracken and Ng 2016). Codes 1 to 3 are the values and
# their first and second differences, and 4 to 6 the same of their logarithms.
AS_THEY_ARE, LOGARITHM, CHANGE_IN_GROWTH = 1, 4, 7
_DIFFERENCES = np.array([0, 0, 1, 2, 0, 1, 2, 2])  # by code


@dataclass(frozen=True)
class Transform:
    """What the user asked for, by `codes`; and any further differences that were found."""

    codes: Ints | int = AS_THEY_ARE
    sentinels: Sequence[float] = ()  # the values that mean "missing"
    differenced: Flags | None = None

    def of_nodes(self, nodes: Ints | slice) -> Self:
        codes = self.codes[nodes] if isinstance(self.codes, np.ndarray) else self.codes
        differenced = None if self.differenced is None else self.differenced[nodes]
        return type(self)(codes, self.sentinels, differenced)

    @property
    def logarithmic(self) -> Flags:
        return np.asarray((self.codes >= LOGARITHM) & (self.codes != CHANGE_IN_GROWTH))

    @property
    def orders(self) -> Ints:
        """Return how often each node is differenced."""
        asked = np.asarray(_DIFFERENCES[self.codes])
        return asked if self.differenced is None else np.maximum(asked, self.differenced)

    @property
    def differences(self) -> int:
        """Return the steps that each run loses."""
        return int(self.orders.max())

    @property
    def is_asked(self) -> bool:
        return bool(np.any(self.codes != AS_THEY_ARE))

    def levels(self, raw: np.ndarray) -> Floats:
        """Return new floats, before any differencing. What has no logarithm becomes infinite."""
        values = np.array(raw, float)
        for sentinel in self.sentinels:
            values[is_sentinel(values, sentinel)] = np.nan
        if self.logarithmic.any():
            with np.errstate(divide="ignore"):
                np.log(np.maximum(values, 0.0), out=values, where=self.logarithmic)
        return values

    def signal(self, levels: Floats, before: Floats) -> Floats:
        """Difference where that is called for. An infinity stays one, to be reported."""
        if not self.differences:
            return levels
        with np.errstate(invalid="ignore", divide="ignore"):
            start, unit = self._start_and_unit(before, None)
            return np.where(np.isinf(levels), levels, (levels - start) / unit)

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
