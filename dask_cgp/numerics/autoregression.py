"""What each series' own past says of it, by Burg's recursion. NaN parts the stretches."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import ROUNDING, Floats, Ints
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.significance import STEPS_PER_WEIGHT


def partial_autocorrelations(signal: Floats, highest: int) -> tuple[Floats, Floats]:
    """Return those of a (step, node) signal as (node, lag), and the steps that each rests on.

    Both are 0 from the lag at which a node has too few steps.
    """
    reflections, counts = np.zeros((2, signal.shape[1], highest))
    _burg(signal.T.copy(), signal.T.copy(), reflections, counts)
    return reflections, counts


@dataclass(frozen=True)
class Autoregressions:
    """One for each node, of the order that Akaike's criterion picks. All are stable."""

    weights: Floats  # (lag, node)
    noise: Floats

    @classmethod
    def of(cls, values: Floats, highest: int) -> Self:
        signal = values - running_means(values)[-1]
        reflections, counts = partial_autocorrelations(signal, highest)
        gains = np.cumsum(-counts * np.log1p(-(reflections**2)) - 2, axis=1)
        orders = gains.argmax(axis=1) + 1
        reflections = (reflections * (np.arange(highest) < orders[:, None])).T[: orders.max()]
        weights = np.zeros(reflections.shape)
        for lag, reflection in enumerate(reflections):  # Levinson's recursion
            weights[:lag] = weights[:lag] - reflection * weights[:lag][::-1]
            weights[lag] = reflection
        return cls(weights, running_means(signal**2)[-1] * np.prod(1 - reflections**2, axis=0))

    def forecasts(self, values: Floats, origins: Ints, steps: int) -> Floats:
        """Continue (step, node) values as (step, origin, node), towards their mean so far."""
        means, back = running_means(values)[origins], np.arange(len(self.weights))[:, None]
        return means + self._continued(
            np.nan_to_num(values[(origins - back).clip(0)] - means), steps
        )

    def variances(self, steps: int) -> Floats:
        """Return those of the errors of the forecasts, as (step, node)."""
        shock = np.zeros(self.weights.shape)[:, None]
        shock[0] = 1.0
        responses = np.vstack([shock[:1], self._continued(shock, steps - 1)])[:, 0]
        return self.noise * np.cumsum(responses**2, axis=0)

    def _continued(self, past: Floats, steps: int) -> Floats:
        run = np.vstack([np.empty((steps, *past.shape[1:])), past])  # The latest step is first.
        for step in reversed(range(steps)):
            run[step] = np.einsum("ln,lon->on", self.weights, run[step + 1 :][: len(past)])
        return run[:steps][::-1]


def running_means(values: Floats) -> Floats:
    """Return the mean of each column's known values up to each step."""
    return np.nancumsum(values, axis=0) / np.cumsum(~np.isnan(values), axis=0).clip(1)


@kernel
def _burg(forwards: Floats, backwards: Floats, reflections: Floats, counts: Floats) -> None:
    """The errors of prediction in each direction start as the series, and are overwritten."""
    for node in range(len(counts)):
        for lag in range(counts.shape[1]):
            forward, backward = forwards[node, lag + 1 :], backwards[node]
            cross, power, count = 0.0, 0.0, 0
            for step in range(len(forward)):
                if not np.isnan(forward[step] + backward[step]):
                    cross += 2 * forward[step] * backward[step]
                    power += forward[step] ** 2 + backward[step] ** 2
                    count += 1
            if count < STEPS_PER_WEIGHT * (lag + 1) or not abs(cross) < power * (1 - ROUNDING):
                break
            reflection = cross / power
            reflections[node, lag], counts[node, lag] = reflection, count
            for step in range(len(forward)):
                ahead, behind = forward[step], backward[step]
                forward[step] = ahead - reflection * behind
                backward[step] = behind - reflection * ahead
