"""The graph filters `P_i(A, c) = sum_j c[i - 1, j] A^j` (the paper's eq. 4), and their process.

A signal is a (node, column) array, and `past[i - 1]` is the signal i steps back.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.process_runs import Process
from dask_cgp.numerics.sparse_products import add_product, rescaled
from dask_cgp.numerics.term_columns import Columns

# Higher powers of A are so nearly dependent on these that fitting them only adds noise.
HIGHEST_POWER = 8
LARGEST_EIGENPROBLEM = 400


def all_terms(lags: int) -> tuple[Ints, Ints]:
    """Return the lag i and the power j of each term `A^j x[k - i]`, `x[k]` itself first."""
    terms = [(i, j) for i in range(lags + 1) for j in range(min(i, HIGHEST_POWER) + 1)]
    lag, power = np.array(terms).T
    return lag, power


def free_terms(lags: int) -> tuple[Ints, Ints]:
    """Return the lag and the power of each entry of c that is estimated.

    >>> free_terms(2)
    (array([2, 2, 2]), array([0, 1, 2]))
    """
    lag, power = all_terms(lags)
    return lag[3:], power[3:]


def coefficient_table(lags: int, free: Floats | float) -> Floats:
    """Lay the free entries out as c, with the first filter fixed to A itself (eqs. 5 and 6)."""
    table = np.zeros((lags, lags + 1))
    table[0, 1] = 1.0
    lag, power = free_terms(lags)
    table[lag - 1, power] = free
    return table


def filter_matrices(adjacency: csr_array, c: Floats) -> list[csr_array]:
    """Return each `P_i` as a matrix. Powers of A fill in, so prefer `horner_stages`."""
    powers = [sparse.eye_array(adjacency.shape[0], format="csr")]
    for _ in range(np.flatnonzero(c.any(axis=0)).max()):
        powers.append(adjacency @ powers[-1])
    nothing = csr_array(adjacency.shape)
    return [sum((row[j] * powers[j] for j in np.flatnonzero(row)), nothing) for row in c]


def horner_stages(adjacency: csr_array, c: Floats, past: Floats, lowest: int = 0) -> Floats:
    """Stack `S_j = sum_i c_ij past[i - 1] + A S_(j+1)` for j from `lowest` up.

    `S_0` is the prediction, and `S_1` is what A multiplies last.
    """
    weights = c.T[lowest : max(np.flatnonzero(c.any(axis=0)).max(), lowest) + 1].astype(past.dtype)
    stages = (weights @ past.reshape(len(past), -1)).reshape(len(weights), *past.shape[1:])
    return run_horner(adjacency, stages)


def run_horner(matrix: csr_array, stages: Floats) -> Floats:
    """Add `matrix @ stages[j + 1]` to `stages[j]` in place, from the last down."""
    for power in range(len(stages) - 2, -1, -1):
        add_product(stages[power], matrix, stages[power + 1])
    return stages


def shifted(adjacency: csr_array, signal: Floats, highest: int) -> Floats:
    """Stack `A^j signal` for j = 0..highest."""
    stack = np.zeros((highest + 1, *signal.shape), signal.dtype)
    stack[0] = signal
    for power in range(highest):
        add_product(stack[power + 1], adjacency, stack[power])
    return stack


def mode_radius(eigenvalues: NDArray[np.complexfloating], c: Floats) -> float:
    """Return the process's spectral radius, given those eigenvalues of A.

    The filters share A's eigenvectors, so the process splits into one scalar autoregression
    for each eigenvalue.
    """
    lags = len(c)
    companions = np.zeros((len(eigenvalues), lags, lags), complex)
    companions[:, 0] = np.vander(eigenvalues, lags + 1, increasing=True) @ c.T
    companions[:, np.arange(1, lags), np.arange(lags - 1)] = 1.0
    return float(np.abs(np.linalg.eigvals(companions)).max())


@dataclass(frozen=True)
class FreeTerms:
    """What acts beside the graph process: own lags, edges with a delay, and common factors.

    Outside drivers count among the factors here, as sums with no weight on any node.
    """

    coefs: csr_array  # a row for each target, in `columns`
    factors: Floats  # (factor, node): each factor is a weighted sum of the nodes

    @cached_property
    def columns(self) -> Columns:
        count, nodes = self.factors.shape
        return Columns(self.coefs.shape[1] // (nodes + count), nodes, count)

    @cached_property
    def lags(self) -> int:
        """Return the longest lag in use."""
        return int(self.columns.split(self.coefs.indices.max(initial=-1))[0])

    def laid_out(self, columns: Columns) -> csr_array:
        """Return `coefs` for a design with as many lags and factors as are in use, or more."""
        alike = Columns(columns.lags, columns.nodes, columns.sources - columns.nodes)
        return alike.moved_from(self.columns, self.coefs)

    def of_nodes(self, nodes: Ints, scale: Floats) -> "FreeTerms":
        sources = np.append(nodes, np.arange(self.columns.nodes, self.columns.sources))
        columns = self.columns.at(np.arange(1, self.columns.lags + 1)[:, None], sources)
        units = np.tile(np.append(scale, np.ones(len(self.factors))), len(columns))
        coefs = self.coefs[nodes][:, columns.ravel()].multiply(units).multiply(1 / scale[:, None])
        return FreeTerms(csr_array(coefs), self.factors[:, nodes] * scale)

    @cached_property
    def by_lag(self) -> dict[int, tuple[csr_array, Floats]]:
        """Return, for each lag in use, the weights on the nodes and on the factors."""
        columns, coefs, blocks = self.columns, self.coefs.tocsc(), {}
        for lag in np.unique(columns.split(self.coefs.indices)[0]).tolist():
            block = coefs[:, columns.at(lag, 0) : columns.at(lag + 1, 0)]
            blocks[lag] = block[:, : columns.nodes].tocsr(), block[:, columns.nodes :].toarray()
        return blocks


@dataclass(frozen=True)
class Dynamics:
    """Either A with c, or one matrix per lag; and any free terms. Powers of A are never formed."""

    matrices: Sequence[csr_array]
    c: Floats | None
    free: FreeTerms | None = None

    @property
    def order(self) -> int:
        """Return the number of filters, free terms aside."""
        return len(self.matrices if self.c is None else self.c)

    @property
    def lags(self) -> int:
        return max(self.order, self.free.lags if self.free else 0)

    @property
    def nodes(self) -> int:
        return self.matrices[0].shape[0]

    def of_nodes(self, nodes: Ints, scale: Floats) -> "Dynamics":
        """Return the process among some nodes, for series divided by `scale`."""
        matrices = [rescaled(matrix[nodes][:, nodes], scale) for matrix in self.matrices]
        return Dynamics(matrices, self.c, self.free and self.free.of_nodes(nodes, scale))

    def step(self, past: Floats | Sequence[Floats]) -> Floats:
        """Predict from (node, column) signals, one for each lag, the latest first."""
        if self.c is not None and self.c.tolist() != [[0.0, 1.0]]:
            total = horner_stages(self.matrices[0], self.c, np.asarray(past[: self.order]))[0]
        else:
            total = np.zeros(past[0].shape)
            for matrix, signal in zip(self.matrices, past, strict=False):
                add_product(total, matrix, signal)
        for lag, (matrix, loadings) in self.free.by_lag.items() if self.free else ():
            add_product(total, matrix, past[lag - 1])
            if self.free and loadings.any():
                # A node that is missing counts as at its mean, or it would spoil all the others.
                total += loadings @ (self.free.factors @ np.nan_to_num(past[lag - 1]))
        return total

    def transposed_step(self, later: Sequence[Floats]) -> Floats:
        """Apply each lag's transposed filter to the (node, column) signal so many steps later."""
        filters, free = self._transposed
        total = filters.step(later)
        for lag, (matrix, loadings) in free.items():
            add_product(total, matrix, later[lag - 1])
            if self.free and loadings.any():
                total += self.free.factors.T @ (loadings @ later[lag - 1])
        return total

    @cached_property
    def _transposed(self) -> tuple["Dynamics", dict[int, tuple[csr_array, Floats]]]:
        by_lag = self.free.by_lag if self.free else {}
        free = {lag: (csr_array(matrix.T), own.T) for lag, (matrix, own) in by_lag.items()}
        return Dynamics([csr_array(matrix.T) for matrix in self.matrices], self.c), free

    def spectral_radius(self) -> float:
        """Return the factor by which a disturbance grows each step. Below 1 is stable.

        It comes from eigenvalues if those are of a small matrix: A, where there are no free terms,
        or else the companion matrix. Any other process is run, which gives it to a few percent,
        and closer near 1.
        """
        width = self.lags * self.nodes
        has_free_terms = self.free is not None and self.free.lags > 0
        if self.c is not None and not has_free_terms and self.nodes <= LARGEST_EIGENPROBLEM:
            return mode_radius(np.linalg.eigvals(self.matrices[0].toarray()), self.c)
        if width <= LARGEST_EIGENPROBLEM:
            top = self.step(np.eye(width).reshape(self.lags, self.nodes, width))
            companion = np.vstack([top, np.eye(width - self.nodes, width)])
            return float(np.abs(np.linalg.eigvals(companion)).max())
        process = self._process()
        state = process.state(np.random.default_rng(0).standard_normal((self.lags, self.nodes)))
        process.growth(state, 40)
        radius = process.growth(state, 40)
        if 0.9 < radius < 1.1 and has_free_terms:  # Long own lags amplify a start for long.
            process.growth(state, 300)
        radius = process.growth(state, 600) if 0.9 < radius < 1.1 else radius
        # A root that starts small takes long to overtake one that is nearly as large.
        return process.growth(state, 1500) if 0.99 < radius < 1.01 else radius

    def _process(self) -> Process:
        factors = self.free.factors if self.free else np.zeros((0, self.nodes))
        columns = Columns(self.lags, self.nodes, len(factors))
        coefs = columns.stacked(list(self.matrices))
        if self.free:
            coefs += self.free.laid_out(columns)
        later = None if self.c is None else self.c * (np.arange(len(self.c)) > 0)[:, None]
        return Process.of(coefs, factors, self.matrices[0], later)


@dataclass(frozen=True)
class Linearisation:
    """The (A, c) at which the process is taken as a linear regression for A.

    Horner's rule writes the prediction as `U + A H`. Holding U and H leaves one regression per
    node, all on the N signals in H. If `whole`, the gradient at A is that of the whole loss, which
    also counts how A acts within U and H; that needs the moments. `step` scales the gradient.
    """

    adjacency: csr_array
    c: Floats
    whole: bool = False
    step: float = 1.0


def filter_columns(dynamics: Dynamics, sources: Ints) -> list[csr_array]:
    """Return these columns of the identity, and then of each lag's filter. Factors are left out."""
    powers = [csr_array(sparse.eye_array(dynamics.nodes, format="csc")[:, sources])]
    nothing = csr_array(powers[0].shape)
    if dynamics.c is None:
        filters = [matrix @ powers[0] for matrix in dynamics.matrices]
    else:
        for _ in range(np.flatnonzero(dynamics.c.any(axis=0)).max()):
            powers.append(dynamics.matrices[0] @ powers[-1])
        filters = [sum((c[j] * powers[j] for j in np.flatnonzero(c)), nothing) for c in dynamics.c]
    filters += [nothing] * (dynamics.lags - len(filters))
    for lag, (direct, _) in dynamics.free.by_lag.items() if dynamics.free else ():
        filters[lag - 1] = filters[lag - 1] + direct @ powers[0]
    return [powers[0], *filters]
