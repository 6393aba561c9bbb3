"""Lines that several series share in their spectra.

A line stands far above the periodogram on both sides, which a random rhythm does not, nor the edge
of a filter's band. Frequencies are in bins of half a cycle over the record.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, optimize

from dask_cgp.numerics.arrays import HUGE, ROUNDING, Floats, Ints
from dask_cgp.numerics.preprocessing import HARMONICS, Basis
from dask_cgp.numerics.signals import carry_of, mean_of_known, residuals
from dask_cgp.numerics.significance import LEVEL

# Hours, days and weeks in the usual steps, from minutes to months.
CALENDAR_PERIODS = (
    7,
    12,
    24,
    48,
    96,
    144,
    168,
    288,
    336,
    672,
    1440,
    2016,
    365.25 / 7,
    365.25,
    8766,
)
CALENDAR_PARTS = (1, 2, 3, 4)  # A half, a third or a quarter of one is usual too.
# The manual's definition of a season: it comes round at least so often.
FEWEST_CYCLES = 4
# Each wave costs every node two weights. These keep that under 4% of the steps.
MOST_WAVES, STEPS_PER_WAVE = 16, 50
# Where less of the clock than this has steps, the gaps' own lines would pass for seasons.
LEAST_COVER = 0.25
# What is left of series of unit size once only rounding is: the square of single precision's.
ONLY_ROUNDING = 1e-16
# A line's main lobe and first side lobe take so many bins to either side. It must stand out from
# twice as many beyond those: enough for a steady mean, and narrower than any filter's band.
LINE_WIDTH = 4
# Among the many bins of a long record, those few lie in a dip somewhere by chance. So the floor is
# also at least what the median of so many gives, which is good to about a third.
FLANK = 32
# A rounder period is taken if it drifts by under this share of a cycle over the record: up to
# Rayleigh's quarter wave for one that the calendar suggests, and less for any whole number.
CALENDAR_DRIFT, WHOLE_DRIFT = 0.25, 0.1


def seasonal_lines(
    signal: Floats, positions: Ints, sharers: int
) -> tuple[list[float], dict[float, float]]:
    """Return the frequencies at which so many columns have a line, the highest first.

    Return also the heights of those lines and of the next, over what counts as a line.
    """
    values = _whitened(signal, positions)
    (steps, nodes), found, heights_of = values.shape, list[float](), dict[float, float]()
    # Twice what the highest bin of noise reaches, as the floor is only an estimate.
    bar, few = 2 * np.log(max(steps, 1) / LEVEL), min(sharers, nodes)
    while nodes and len(found) < min(MOST_WAVES, steps // STEPS_PER_WAVE):
        power = np.abs(fft.rfft(values.T, 2 * steps)) ** 2  # as (node, bin)
        floor = np.maximum(_near_mean(power), _higher_flank(power) / np.log(2)).T
        power = power.T
        with np.errstate(all="ignore"):
            heights = np.fmax(np.minimum(power / floor, HUGE), 0.0)
        heights[: 2 * FEWEST_CYCLES - 1] = 0
        for frequency in found:  # What is left of a line whose size varies.
            heights[np.abs(np.arange(len(power)) - 2 * steps * frequency) < LINE_WIDTH + 1] = 0
        shared = np.sort(np.ascontiguousarray(heights))[:, nodes - few]
        if shared[peak := int(shared.argmax())] < bar:
            return found, heights_of | ({peak / (2 * steps): shared[peak] / bar} if peak else {})
        strong = heights[peak] >= shared[peak]
        lines = values[:, strong] / np.sqrt(floor[peak, strong] + ROUNDING * power[peak, strong])
        found.append(_rounded(_peak_frequency(lines, peak), steps, found))
        heights_of[found[-1]] = shared[peak] / bar
        values = residuals(values, Basis(1, 0, (), [1 / f for f in found]).at(np.arange(steps)))
        if np.mean(values**2) < ONLY_ROUNDING:
            break
    return found, heights_of


def _whitened(signal: Floats, positions: Ints) -> Floats:
    """Put the columns on an unbroken clock, and flatten their spectra.

    The leakage from a red spectrum's low frequencies would hide lines.
    """
    # A gap that is far longer than the record, as a mistyped date leaves, cuts it in two.
    parts = np.cumsum(np.diff(positions, prepend=positions[0]) > len(positions) / LEAST_COVER)
    is_main = parts == np.bincount(parts).argmax()
    signal, positions = signal[is_main], positions[is_main]
    span = int(positions[-1] - positions[0]) + 1
    if len(positions) < LEAST_COVER * span:
        return np.empty((0, 0))
    values = np.zeros((span, signal.shape[1]))
    values[positions - positions[0]] = np.nan_to_num(signal / np.sqrt(mean_of_known(signal**2)))
    return values[1:] - np.nan_to_num(carry_of(signal)).clip(0, 1) * values[:-1]


def _higher_flank(power: Floats) -> Floats:
    """Return the higher of the medians just below and just above each bin, a few bins at a time."""
    width, bins = min(FLANK, power.shape[1] // 2), np.arange(power.shape[1])
    padded = np.pad(power, ((0, 0), (width + LINE_WIDTH // 2,) * 2), "reflect")
    windows = sliding_window_view(padded, width, axis=1)[:, ::LINE_WIDTH]
    medians = np.array([np.sort(own)[:, width // 2] for own in windows])
    below, above = (
        np.minimum((bins + offset) // LINE_WIDTH, medians.shape[1] - 1)
        for offset in (0, width + LINE_WIDTH + 1)
    )
    return np.maximum(medians.take(below, axis=1), medians.take(above, axis=1))


def _near_mean(power: Floats) -> Floats:
    """Return the higher of the means on each side of a bin's own peak. A narrow band has one."""
    width, apart = 2 * LINE_WIDTH + 1, 2 * LINE_WIDTH  # from a bin to the middle of each side
    padded = np.pad(power, ((0, 0), (apart + LINE_WIDTH,) * 2), "reflect")
    means = ndimage.convolve1d(padded, np.full(width, 1 / width))[:, LINE_WIDTH:-LINE_WIDTH]
    return np.maximum(means[:, : -2 * apart], means[:, 2 * apart :])


def _peak_frequency(values: Floats, peak: int) -> float:
    """Return the frequency within a bin of this one at which the columns have most power."""
    turns = 1j * np.pi * np.arange(len(values)) / len(values)

    def weakness(place: float) -> float:
        return -float(np.linalg.norm(np.exp(place * turns) @ values))

    bounds = peak - 1, min(peak + 1, len(values))
    return float(optimize.minimize_scalar(weakness, bounds=bounds).x / (2 * len(values)))


def _rounded(frequency: float, steps: int, found: Sequence[float]) -> float:
    """Prefer a harmonic, a calendar's period or a whole one, where the record cannot tell."""
    harmonics = [k * base for base in found for k in range(1, HARMONICS + 1)]
    calendar = [k / period for period in CALENDAR_PERIODS for k in CALENDAR_PARTS]
    whole = [1 / round(1 / frequency)]
    for rivals, drift in (
        (harmonics, CALENDAR_DRIFT),
        (calendar, CALENDAR_DRIFT),
        (whole, WHOLE_DRIFT),
    ):
        if close := [f for f in rivals if abs(f - frequency) * steps < drift and 2 * f <= 1]:
            return min(close, key=lambda f: abs(f - frequency))
    return frequency
