"""Blocks of time to hold out. Steps are never shuffled: neighbours would give each other away."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from dask_cgp.numerics import spans
from dask_cgp.numerics.arrays import Ints

BLOCKS = 5
# Holding out more values than this costs fits, and no longer changes what is chosen.
ENOUGH_VALUES = 200_000


def fold_count(nodes: int, steps: int) -> int:
    return min(round(ENOUGH_VALUES * BLOCKS / (nodes * steps) + 0.49) or 1, BLOCKS)


@dataclass(frozen=True)
class Folds:
    """The predicted steps in consecutive parts, of which the last `count` are held out in turn."""

    parts: tuple[Ints, ...]
    count: int = 0

    @classmethod
    def of(cls, targets: Ints, nodes: int) -> Self:
        steps = spans.total_length(targets)
        count = fold_count(nodes, steps)
        ranks = np.arange(max(BLOCKS - count, 1), BLOCKS) * steps // BLOCKS
        bounds = [0, *spans.step_at(targets, ranks), targets[-1, 1]]
        return cls(tuple(spans.clip(targets, *pair) for pair in pairwise(bounds)), count)

    @property
    def cuts(self) -> Ints:
        return np.array([part[0, 0] for part in self.parts[1:]], int)

    @property
    def steps(self) -> int:
        return sum(map(spans.total_length, self.parts))

    def splits(self) -> list[tuple[list[int], list[int]]]:
        """Return, for each fold, the parts to train on and the parts to test on."""
        places = range(len(self.parts))
        held = places[len(places) - self.count :]
        return [([other for other in places if other != place], [place]) for place in held]

    def of_parts(self, places: list[int]) -> Self:
        return type(self)(tuple(self.parts[place] for place in places))
