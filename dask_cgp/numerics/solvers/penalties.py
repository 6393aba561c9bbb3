"""The penalties on the rows of a regression: a weighted elastic net, and which entries are allowed.

    lambda_n * sum_j weight_j * (1 - reduction_nj) * (|w_j| + ridge * w_j^2 / 2)

An entry's own penalty weight is stored as its reduction from 1, which is sparse. With groups, the
regressors are `group` lags of each source, and `|w_j|` is the Euclidean norm over a source's lags.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Flags, Floats, Ints
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.sparse_rows import entries_at, places_of, side_by_side


@dataclass(frozen=True)
class Mask:
    """Either the only entries allowed, or the only ones barred: whichever list is the short one."""

    entries: csr_array  # (row, regressor)
    allows: bool

    def of_rows(self, rows: slice | Ints) -> Self:
        return replace(self, entries=self.entries[rows])

    def repeated(self, times: int) -> Self:
        return replace(self, entries=side_by_side([self.entries] * times))

    def lets_in(self, rows: Ints, columns: Ints) -> Flags:
        return Members.of(self.entries).has(rows, columns) == self.allows


@dataclass(frozen=True)
class Screening:
    """How far the solver looks beyond a row's candidates. By default, until the row is optimal."""

    times: int | None = None  # at most
    # A row is not screened again if its solve moved its residual by under this share of its size.
    least_move: float = 0.0
    # Regressors become candidates from this share of their penalty up, in case the others move.
    margin: float = 0.85
    is_kept: bool = False  # if so, the fit comes with its candidates


@dataclass(frozen=True)
class Penalty:
    """A decreasing path of penalties for some rows."""

    lambdas: Floats  # (path, row)
    weights: Floats  # (regressor,); infinite bars a regressor
    reductions: csr_array | None = None  # (row, regressor); 1 lifts the penalty
    mask: Mask | None = None
    ridge: float = 0.0
    group: int = 1
    most: int | None = None  # regressors in a row; one that wants more is left short of its optimum
    inverse_gammas: Floats | None = None  # (regressor,); given these, the lasso becomes an MCP
    screening: Screening = Screening()
    candidates: csr_array | None = None  # (row, regressor): tried before any screening

    def __getitem__(self, rows: slice | Ints) -> Self:
        return replace(
            self,
            lambdas=self.lambdas[:, rows],
            reductions=None if self.reductions is None else self.reductions[rows],
            mask=self.mask and self.mask.of_rows(rows),
            candidates=None if self.candidates is None else self.candidates[rows],
        )

    def times(self, factor: float) -> Self:
        gammas = None if self.inverse_gammas is None else factor * self.inverse_gammas
        return replace(self, lambdas=factor * self.lambdas, inverse_gammas=gammas)

    def of_regressors(self, kept: Ints) -> Self:
        return replace(
            self,
            weights=self.weights[kept],
            inverse_gammas=None if self.inverse_gammas is None else self.inverse_gammas[kept],
            reductions=None if self.reductions is None else self.reductions[:, kept],
            mask=self.mask and replace(self.mask, entries=self.mask.entries[:, kept]),
            candidates=None if self.candidates is None else self.candidates[:, kept],
        )

    def allows(self, rows: Ints, columns: Ints) -> Flags:
        """Flag the (row, regressor) pairs that may be in a fit."""
        is_open = np.isfinite(self.weights[columns])
        return is_open if self.mask is None else is_open & self.mask.lets_in(rows, columns)

    def entry_weights(self, coefs: csr_array) -> Floats:
        """Return what multiplies the size of each entry, at the path's last point."""
        (rows, columns), kept = places_of(coefs), np.ones(coefs.nnz)
        if self.reductions is not None:
            kept -= entries_at(self.reductions, rows, columns)
        return self.lambdas[-1, rows] * kept * np.where(kept > 0, self.weights[columns], 0.0)

    def value(self, coefs: csr_array) -> float:
        """Return the ungrouped penalty of all rows together."""
        return float(
            self.entry_weights(coefs) @ (np.abs(coefs.data) + self.ridge * coefs.data**2 / 2)
        )
