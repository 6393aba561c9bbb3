"""What solvers and tests need to know of the regressors and the targets, on either route."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import kernel, subkernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.shortlists import Shortlists


class Design(ABC):
    """Regressions that share their regressors. Each has one target, and is called a row.

    A design does two things for a block of rows: it screens all the regressors, and it gives the
    moments of each row's few members. All other work on a row is done on those moments.
    """

    @abstractmethod
    def rms(self) -> Floats:
        """Return each regressor's root mean square."""

    @abstractmethod
    def row_moments(self, targets: Ints, members: Members) -> Floats:
        """Return each row's mean products of its members and, last, of its target."""

    @abstractmethod
    def negative_gradients(
        self, targets: Ints, coefs: csr_array, slack: Floats
    ) -> Iterator[tuple[int, Floats]]:
        """Yield the negative gradient in tiles of regressors, each with its first index.

        A row's values may be off by its `slack` times the regressor's root mean square.
        """

    def screen(
        self, targets: Ints, coefs: csr_array, weights: Floats, slack: Floats, lists: Shortlists
    ) -> None:
        """Fill the lists with the regressors whose gradient is largest, over their weight."""
        for first, tile in self.negative_gradients(targets, coefs, slack):
            lists.consider(np.arange(len(targets)), tile, first, weights)

    def narrowed(self, needed: Ints) -> tuple[Self, Ints] | None:
        """Return a design of fewer regressors, these among them, and its regressors' indices.

        None if that would save nothing.
        """
        return None

    def moments(self, target: int, members: Ints) -> Floats:
        """Return the `row_moments` of one row, as a square."""
        row = Members.of_sizes(np.array([len(members)]), members)
        return self.row_moments(np.array([target]), row).reshape(len(members) + 1, -1)

    def mean_squares(self, targets: Ints, coefs: csr_array) -> Floats:
        """Return the mean squared residual that these coefficients leave."""
        errors, (members, values) = np.empty(len(targets)), Members.and_values(coefs)
        for rows, entries, batch in members.batches():
            moments = self.row_moments(targets[rows], batch)
            _mean_squares(moments, batch.indptr, values[entries], errors[rows])
        return errors


@kernel
def _mean_squares(moments: Floats, indptr: Ints, coefs: Floats, errors: Floats) -> None:
    for row in range(len(errors)):
        own, moments = next_square(moments, indptr, row)
        errors[row] = mean_square(own, coefs[indptr[row] : indptr[row + 1]])


@subkernel
def next_square(moments: Floats, indptr: Ints, row: int) -> tuple[Floats, Floats]:
    """Split the moments of the rows from this one on into its own square and the rest."""
    size = indptr[row + 1] - indptr[row] + 1
    return moments[: size * size].reshape(size, size), moments[size * size :]


@subkernel
def mean_square(moments: Floats, coef: Floats) -> float:
    """Return the mean squared residual that one row's coefficients leave."""
    size = len(coef)
    total = moments[size, size]
    for a in range(size):
        overlap = 0.0
        for b in range(size):
            overlap += moments[a, b] * coef[b]
        total -= coef[a] * (2 * moments[size, a] - overlap)
    return max(total, 0.0)
