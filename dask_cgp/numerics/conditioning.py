"""What the values that are known say of those that are not, in a Gaussian process.

A path is as likely as its whitened one-step errors are small. So the unknown values are moved from
any first guess to where the sum of those squares is least. That is the Kalman smoother's answer,
but it needs no covariance of the nodes: the process is only run, forwards and backwards, on the
steps that an unknown value bears on.

A few unknown values are solved for exactly. Many take conjugate gradients. Each one's variance is
then exact given the other nodes' unknown values, and what those add comes from a few samples (Siden
et al. 2018, J. Comput. Graph. Statist. 27(4)).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import TINY, Flags, Floats, Ints
from dask_cgp.numerics.banded import inverse_diagonal
from dask_cgp.numerics.graph_filters import Dynamics, filter_columns
from dask_cgp.numerics.sparse_products import product

# Time and memory: one run of the process takes about so many values, over all its right-hand sides.
RUN_VALUES = 2**21
# Time: the exact solution may take so many such runs, and so many unknown values.
EXACT_RUNS, MOST_EXACT = 4, 2048
# Time: the samples fill one run, within these bounds. The most give a width to 4% at the worst.
FEWEST_SAMPLES, MOST_SAMPLES = 4, 256
# Iterations end at these errors, in standard errors of the values, for the means and the samples.
MEAN_TOLERANCE, SAMPLE_TOLERANCE, MOST_ITERATIONS = 1e-3, 0.03, 1000
# A walk that is never seen has no level. This precision gives it a variance that is merely huge.
LEAST_PRECISION = 1e-9


@dataclass(frozen=True)
class ShockModel:
    """A process in units of each node's shocks."""

    dynamics: Dynamics
    whitening: csr_array  # which makes one step's shocks independent, and of size 1
    orders: Ints  # how often each node is differenced before the dynamics see it

    @property
    def reach(self) -> int:
        """Return how many later errors a value bears on."""
        return self.dynamics.lags + int(self.orders.max())


@dataclass(frozen=True)
class Conditioning:
    """One question to a process. Tables are (step, node), and answers list the unknown values."""

    process: ShockModel
    unknown: Flags
    depths: Ints  # how many steps of its own run come before each
    weights: Floats  # of each error: under 1 where a run's start leaves it larger than a shock
    given: Flags | None = None  # the known values that differ from the first guess
    cut: Flags | None = None  # those among them that were set from outside, and so have no error

    def moves(self, errors: Floats, shifts: Floats | None = None) -> tuple[Floats, bool]:
        """Return how far the unknown values lie from the first guess, and whether that converged.

        `errors` are the first guess's own, and `shifts` move its given values.
        """
        whitened = self._whitened(self._laid_out(errors))
        if shifts is not None:
            whitened += self._whitened(self._errors(self._laid_out(shifts)))
        moves, converged = self._solve(-self._gradient(whitened), MEAN_TOLERANCE)
        return self._as_table(moves[:, 0]), converged

    def variances(self) -> Floats:
        """Return those of the unknown values, and 0 for the others."""
        if self._inverse is not None:
            return self._as_table(self._inverse.diagonal())
        count = int(np.clip(self._sides_at_once, FEWEST_SAMPLES, MOST_SAMPLES))
        rng, added = np.random.default_rng(0), np.zeros(len(self._cells[0]))
        for sides in np.array_split(range(count), -(-count // self._sides_at_once)):
            signs = rng.choice([-1.0, 1.0], (*self._shape, len(sides)))
            right = self._gradient(signs)
            added += np.square(self._solve(right, SAMPLE_TOLERANCE)[0] - self._alone(right)).sum(1)
        return self._as_table(inverse_diagonal(self._own_factor) + added / count)

    # The steps that matter, side by side. Tables are (node, row, right-hand side).

    @cached_property
    def _free(self) -> Flags:
        """Flag what is solved for. The error of a value that was set is as free as a value."""
        return self.unknown if self.cut is None else self.unknown | self.cut

    @cached_property
    def _rows(self) -> tuple[Ints, Ints]:
        """Return the steps that matter, and their rows. Empty rows keep the runs apart."""
        steps, reach = np.arange(len(self.depths)), self.process.reach
        moved = (self.unknown if self.given is None else self.unknown | self.given).any(axis=1)
        age = steps - np.maximum.accumulate(np.where(moved, steps, -reach - 1))
        kept = np.flatnonzero(age <= np.minimum(reach, self.depths))
        runs = np.unique_inverse((steps - self.depths)[kept])[1]
        return kept, np.arange(len(kept)) + reach * (runs + 1)

    @cached_property
    def _shape(self) -> tuple[int, int]:
        return self.unknown.shape[1], int(self._rows[1][-1]) + 1 + self.process.reach

    @cached_property
    def _cells(self) -> tuple[Ints, ...]:
        """Return the node and the row of each free value, by node and then in time."""
        return self._laid_out(self._free)[..., 0].nonzero()

    @property
    def _sides_at_once(self) -> int:
        return max(RUN_VALUES // (self._shape[0] * self._shape[1]), 1)

    def _laid_out(self, table: np.ndarray) -> np.ndarray:
        (steps, rows), laid_out = self._rows, np.zeros((*self._shape, 1), table.dtype)
        laid_out[:, rows, 0] = table[steps].T
        return laid_out

    def _as_table(self, by_cell: Floats) -> Floats:
        table = np.zeros(self.unknown.shape)
        table.T[self._free.T] = by_cell
        return table * self.unknown

    @cached_property
    def _masks(self) -> tuple[Floats, Flags, Flags]:
        """Return the errors' weights, where a difference is defined, and what was set."""
        is_defined = self._laid_out(self.depths[:, None] >= self.process.orders)
        is_cut = self._laid_out(np.zeros_like(self.unknown) if self.cut is None else self.cut)
        return self._laid_out(self.weights) * is_defined, is_defined, is_cut[..., 0][self._cells]

    # The linear map from values to whitened errors, and its transpose

    def _errors(self, values: Floats) -> Floats:
        """Return what moves of the values add to the errors. The values are overwritten."""
        process, sides = self.process, values.shape[2]
        for order in range(process.orders.max()):
            values[:, 1:] -= (process.orders > order)[:, None, None] * values[:, :-1]
        values *= self._masks[1]
        flat, first = values.reshape(len(values), -1), process.reach * sides
        lags = range(1, process.dynamics.lags + 1)
        past = [flat[:, first - lag * sides : -lag * sides] for lag in lags]
        flat[:, first:] -= process.dynamics.step(past)
        return values

    def _whitened(self, errors: Floats) -> Floats:
        return _times(self.process.whitening, errors * self._masks[0])

    def _gradient(self, whitened: Floats) -> Floats:
        """Return how half their sum of squares changes with each free value."""
        process, (weights, is_defined, is_cut), sides = self.process, self._masks, whitened.shape[2]
        slopes = _times(self._whitening_transposed, whitened) * weights
        of_errors, flat = slopes[self._cells][is_cut], slopes.reshape(len(slopes), -1)
        stop = flat.shape[1] - process.reach * sides
        later = [flat[:, lag * sides :][:, :stop] for lag in range(1, process.dynamics.lags + 1)]
        flat[:, :stop] -= process.dynamics.transposed_step(later)
        slopes *= is_defined
        for order in range(process.orders.max()):
            slopes[:, :-1] -= (process.orders > order)[:, None, None] * slopes[:, 1:]
        gradient = slopes[self._cells]
        gradient[is_cut] = of_errors
        return gradient

    def _precision_times(self, by_cell: Floats) -> Floats:
        (nodes, rows), is_cut = self._cells, self._masks[2]
        values = np.zeros((*self._shape, by_cell.shape[1]))
        values[nodes, rows] = by_cell * ~is_cut[:, None]
        errors = self._errors(values)
        errors[nodes[is_cut], rows[is_cut]] += by_cell[is_cut]
        return self._gradient(self._whitened(errors)) + LEAST_PRECISION * by_cell

    @cached_property
    def _whitening_transposed(self) -> csr_array:
        return csr_array(self.process.whitening.T)

    # Solving

    @cached_property
    def _inverse(self) -> Floats | None:
        """Return the covariance of the free values, if they are few enough."""
        count = len(self._cells[0])
        if count > MOST_EXACT or (runs := -(-count // self._sides_at_once)) > EXACT_RUNS:
            return None
        sides = np.array_split(np.eye(count), runs, axis=1)
        return np.linalg.inv(np.hstack([self._precision_times(own) for own in sides]))

    def _solve(self, right: Floats, tolerance: float) -> tuple[Floats, bool]:
        if self._inverse is not None:
            return self._inverse @ right, True
        found, residual, direction = np.zeros(right.shape), right.copy(), np.zeros(right.shape)
        size = np.ones(right.shape[1])
        for _ in range(MOST_ITERATIONS):
            step = self._alone(residual)
            size, before = np.einsum("cs,cs->s", residual, step), size
            if size.max() < tolerance**2 * len(right):
                return found, True
            direction = step + size / before.clip(TINY) * direction
            image = self._precision_times(direction)
            length = size / np.einsum("cs,cs->s", direction, image).clip(TINY)
            found += length * direction
            residual -= length * image
        return found, False

    def _alone(self, right: Floats) -> Floats:
        """Solve for each node's values as if the other nodes' were known."""
        return linalg.cho_solve_banded((self._own_factor, True), right, check_finite=False)

    @cached_property
    def _own_factor(self) -> Floats:
        """Return the Cholesky factor of the precision within each node, which is banded."""
        (nodes, rows), reach, filled = self._cells, self.process.reach, self._rows[1]
        own, kinds = np.unique_inverse(nodes)
        products = _lag_products(self.process, own)
        run_ends = filled[np.diff(filled, append=-1) != 1]
        left = (run_ends[np.searchsorted(run_ends, rows)] - rows).clip(max=reach)
        band = []
        for below in range(min(reach + 1, len(rows))):
            apart = rows[below:] - rows[: len(rows) - below]
            near = np.flatnonzero((nodes[below:] == nodes[: len(rows) - below]) & (apart <= reach))
            if not near.size:
                break
            band.append(np.zeros(len(rows)))
            band[-1][near] = products[kinds[near], apart[near], left[near + below]]
        band[0] += LEAST_PRECISION * (1 + band[0])
        return linalg.cholesky_banded(np.array(band), lower=True)


def _times(matrix: csr_array, table: Floats) -> Floats:
    return product(matrix, table.reshape(len(table), -1)).reshape(table.shape)


def _lag_products(process: ShockModel, nodes: Ints) -> Floats:
    """Return the precision between two values of a node, as (node, steps apart, later steps)."""
    dynamics, size = process.dynamics, process.reach + 1
    identity, *filters = filter_columns(dynamics, nodes)
    # Among many nodes, one value's effect through the factors is slight.
    if dynamics.free and dynamics.nodes * len(nodes) <= RUN_VALUES:
        for lag, (_, loadings) in dynamics.free.by_lag.items():
            filters[lag - 1] += csr_array(loadings @ dynamics.free.factors[:, nodes])
    effects = [identity, *(-own for own in filters)]
    for order in range(process.orders.max()):
        flags, nothing = sparse.diags_array(1.0 * (process.orders[nodes] > order)), 0 * identity
        effects = [
            a - b @ flags for a, b in zip([*effects, nothing], [nothing, *effects], strict=True)
        ]
    entries = csr_array(process.whitening @ sparse.hstack(effects)).tocoo()
    lags, kinds = np.divmod(entries.col.astype(np.int64), len(nodes))
    # With rows of its own for each node, no product is formed between two nodes.
    rows = np.unique_inverse(kinds * dynamics.nodes + entries.row)[1]
    apart = csr_array((entries.data, (rows, kinds * size + lags)))
    gram, products = sparse.tril(apart.T @ apart), np.zeros((len(nodes), size, size))
    products[gram.row // size, gram.row - gram.col, gram.col % size] = gram.data
    return products.cumsum(axis=2)
