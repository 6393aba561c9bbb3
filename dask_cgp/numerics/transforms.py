"""What is done to the raw values before a fit, and how it is undone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_cgp.numerics.arrays import Floats

# Numbers that files often use for "no value".
USUAL_SENTINELS = (
    -99,
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -99999,
    -32767,
    -32768,
    999,
    999.9,
    9999,
    9999.9,
    99999,
    1e20,
    1e30,
    -1e30,
    9.96921e36,
    -3.4028235e38,
)


@dataclass(frozen=True)
class Transform:
    name: str | None = None
    sentinels: Sequence[float] = ()

    @property
    def logarithmic(self) -> bool:
        return self.name in ("log", "log_return")

    @property
    def differences(self) -> bool:
        return self.name in ("difference", "log_return")

    def levels(self, raw: np.ndarray) -> Floats:
        """Return new floats, before any differencing. What has no logarithm becomes infinite."""
        values = np.array(raw, float)
        for sentinel in self.sentinels:
            values[_equals(values, sentinel)] = np.nan
        if not self.logarithmic:
            return values
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0.0))

    def raw(self, levels: Floats) -> Floats:
        return np.exp(levels) if self.logarithmic else levels


def changes(levels: Floats) -> Floats:
    """Return each step's change from the one before. An infinity stays one, to be reported."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(levels[1:]), np.inf, np.diff(levels, axis=0))


def suspected_sentinels(values: Floats) -> Floats:
    """Return, by node, a usual sentinel that lies far from all its other values; else NaN."""
    suspects = np.full(values.shape[1], np.nan)
    for extremes in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for node in np.flatnonzero(
            _equals(extremes[:, None], np.array(USUAL_SENTINELS)).any(axis=1)
        ):
            column = values[:, node]
            others = column[np.isfinite(column) & (column != extremes[node])]
            if not others.size or np.abs(others - extremes[node]).min() > np.ptp(others) / 2:
                suspects[node] = extremes[node]
    return suspects


def _equals(values: Floats, sentinel: float | Floats) -> np.ndarray:
    """Allow for a sentinel that was stored in single precision."""
    with np.errstate(over="ignore"):
        return (values == sentinel) | (values == np.asarray(sentinel, np.float32))
