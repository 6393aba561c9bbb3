"""A design known by its series, for when their Gram matrix would not fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.set_solver import solve_set
from dask_cgp.numerics.sheets import TILE_VALUES, Sheet
from dask_cgp.numerics.spans import as_slice
from dask_cgp.numerics.sparse import rounding_error
from dask_cgp.numerics.working_sets import WorkingSets


@dataclass(frozen=True)
class WideDesign:
    """Each of `windows` is one lag: a range of the sources' columns, lined up with the targets'."""

    sources: Sheet
    windows: tuple[slice, ...]
    targets: Sheet
    target_window: slice
    live: Floats  # 1 at the columns that are predicted, and 0 at those that only lead in
    source_nodes: Ints
    spread: Floats  # (window, source node)

    def __sizeof__(self) -> int:
        sheets = {id(sheet): sheet for sheet in (self.sources, self.targets)}
        return sum(sheet.nbytes for sheet in sheets.values()) + self.spread.nbytes

    def spreads(self) -> Floats:
        return self.spread.ravel()

    def narrowed(self, needed: Ints) -> tuple[Self, Ints]:
        count = len(self.source_nodes)
        places = np.unique(needed % count)
        narrow = replace(
            self, source_nodes=self.source_nodes[places], spread=self.spread[:, places]
        )
        return narrow, (places + count * np.arange(len(self.windows))[:, None]).ravel()

    def moments(self, target: int, members: Ints) -> Floats:
        columns = self._columns(target, members)
        return columns @ columns.T / self._steps

    def slopes(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        steps, count = self._steps, len(self.source_nodes)
        residuals = self._residuals(targets, coefs) / steps
        sizes = np.linalg.norm(residuals, axis=1) * np.sqrt(steps) * self.spread.max()
        exact_enough = (2 * rounding_error(len(self.live)) * sizes <= slack).all()
        dtype = np.float32 if exact_enough and 1e-20 < slack.min() <= slack.max() < 1e20 else float
        residuals = residuals.astype(dtype, copy=False)
        size = min(max(TILE_VALUES // self.sources.shape[1], 64), 2048)
        for start in range(0, count, size):
            nodes = as_slice(self.source_nodes[start : start + size])
            tile = self.sources[nodes].astype(dtype, copy=False)
            for lag, window in enumerate(self.windows):
                yield lag * count + start, residuals @ tile[:, window].T

    def solve(
        self, targets: Ints, sets: WorkingSets, rows: Ints, levels: Floats, tolerances: Floats
    ) -> tuple[Floats, Floats]:
        violation, mean_square = np.empty((2, len(rows)))
        for place, row in enumerate(rows):
            members, target = sets.index[row, : sets.size[row]], targets[place]
            moments = self.moments(target, members)
            linear = moments[-1, :-1].copy()
            violation[place], explained = solve_set(
                moments[:-1, :-1].copy(), linear, sets, row, levels[place], tolerances[place]
            )
            mean_square[place] = max(moments[-1, -1] - explained, 0.0)
        return violation, mean_square

    def mean_squares(self, targets: Ints, coefs: csr_array) -> Floats:
        residuals = self._residuals(targets, coefs)
        return np.einsum("rt,rt->r", residuals, residuals) / self._steps

    @cached_property
    def _steps(self) -> float:
        return float(self.live.sum())

    def _residuals(self, targets: Ints, coefs: csr_array) -> Floats:
        residuals = self.targets[targets][:, self.target_window] * self.live
        for row in np.flatnonzero(np.diff(coefs.indptr)):
            own = slice(*coefs.indptr[row : row + 2])
            residuals[row] -= coefs.data[own] @ self._columns(targets[row], coefs.indices[own])[:-1]
        return residuals

    def _columns(self, target: int, members: Ints) -> Floats:
        """Return a row for each of these sorted regressors and, last, the target's."""
        lags, places = np.divmod(members, len(self.source_nodes))
        series = self.sources[self.source_nodes[places]]
        columns = np.empty((len(members) + 1, len(self.live)))
        bounds = np.searchsorted(lags, np.arange(len(self.windows) + 1))
        for window, start, stop in zip(self.windows, bounds, bounds[1:], strict=False):
            np.multiply(series[start:stop, window], self.live, out=columns[start:stop])
        columns[-1] = self.targets[target : target + 1][0, self.target_window] * self.live
        return columns
