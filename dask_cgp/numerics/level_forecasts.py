"""Forecasts that know of levels: each series' own, or its distance from one that it is tied to.

Two random walks are tied if a mix of them keeps returning to a level (Engle and Granger 1987).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import TINY, Flags, Floats, Ints
from dask_cgp.numerics.autoregression import Autoregressions, running_means

# An autoregression has at most so many lags, and one for so many steps.
MOST_LAGS, STEPS_PER_LAG = 48, 5
# Memory: ties are looked for among at most so many walks.
MOST_WALKS = 4096
# Engle and Granger's t at 5% (MacKinnon 2010). Its tail is about normal, so for one pair in n
# its square grows by 2 log n.
TIED_T = 3.34


@dataclass(frozen=True)
class LevelForecasts:
    leaders: Ints
    slopes: Floats  # of each node on its leader; 0 for one that follows none
    distances: Autoregressions

    @classmethod
    def of(cls, values: Floats, walks: Flags) -> Self:
        """Fit (step, node) values, of which some are random walks."""
        leaders, slopes = np.arange(len(walks)), np.zeros(len(walks))
        if 1 < len(nodes := np.flatnonzero(walks)) <= MOST_WALKS:
            places, slopes[nodes] = _ties(values[:, nodes])
            leaders[nodes] = nodes[places]
        distances = values - slopes * np.where(slopes != 0, values[:, leaders], 0.0)
        return cls(leaders, slopes, Autoregressions.of(distances, most_lags(len(values))))

    def forecasts(self, values: Floats, origins: Ints, others: Floats) -> Floats:
        """Return (step, origin, node) forecasts, given `others` for the leaders."""
        distances = values - self.slopes * np.nan_to_num(values[:, self.leaders])
        own = self.distances.forecasts(distances, origins, len(others))
        return own + self.slopes * np.nan_to_num(others[..., self.leaders])

    def variances(self, others: Floats) -> Floats:
        """Return the (step, node) variances of their errors, given those of the `others`."""
        return self.distances.variances(len(others)) + self.slopes**2 * others[:, self.leaders]


def most_lags(steps: int) -> int:
    return int(np.clip(steps // STEPS_PER_LAG, 1, MOST_LAGS))


def _ties(walks: Floats) -> tuple[Ints, Floats]:
    """Return the walk that each keeps closest to, and its slope on that if it surely follows it."""
    walks = walks - running_means(walks)[-1]
    moves, known = np.diff(walks, axis=0), np.nan_to_num(walks)
    products = known.T @ known
    powers, nodes = products.diagonal().clip(TINY), np.arange(len(products))
    leaders = np.argmax(np.abs(products) / np.sqrt(powers) * (1 - np.eye(len(nodes))), axis=1)
    slopes = products[nodes, leaders] / powers[leaders]
    distances = walks - slopes * walks[:, leaders]

    def pulled(changes: Floats) -> Floats:
        """Return the t of changes on the distance just before."""
        seen = ~np.isnan(changes + distances[:-1])
        before, after = (np.where(seen, own, 0.0) for own in (distances[:-1], changes))
        sizes = np.linalg.norm(before, axis=0) * np.linalg.norm(after, axis=0)
        share = (before * after).sum(axis=0) / sizes.clip(TINY)
        return share * np.sqrt(seen.sum(axis=0) / (1 - share**2).clip(TINY))

    is_tied = pulled(np.diff(distances, axis=0)) < -np.sqrt(TIED_T**2 + 2 * np.log(len(nodes) - 1))
    # Of two that are tied, the one that the distance pulls harder is the follower.
    follows = -pulled(moves) > np.sign(slopes) * pulled(moves[:, leaders])
    return leaders, slopes * (is_tied & follows)
