"""Run a fitted process with no shocks, to see how fast a disturbance grows, and run that back.

A run has a row for each step, the latest first, so that a step's past is the rows that follow it.
Its columns are the nodes and then the factors.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.jit import kernel, subkernel

RESCALED_EVERY = 10  # steps of a run, so that it cannot overflow


class Sparse(NamedTuple):
    indptr: Ints
    indices: Ints
    data: Floats

    @classmethod
    def of(cls, matrix: csr_array) -> "Sparse":
        # Unsigned indices spare a kernel the check for one that counts from the end.
        places = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32)
        return cls(*places, matrix.data.astype(float))


class Process(NamedTuple):
    coefs: Sparse  # (node, lag x column): all that is not a polynomial in A
    factors: Floats  # (factor, node)
    adjacency: Sparse
    c: Floats  # (power, lag), up to the highest power that has a weight

    @classmethod
    def of(
        cls, coefs: csr_array, factors: Floats, adjacency: csr_array, c: Floats | None
    ) -> "Process":
        """`c` is of the filters in `adjacency` that act beside `coefs`, if there are any."""
        by_power = np.zeros((0, 0)) if c is None else c.T
        by_power = by_power[: np.flatnonzero(by_power.any(axis=1)).max(initial=-1) + 1]
        factors, by_power = (np.array(own, float, order="C") for own in (factors, by_power))
        return cls(Sparse.of(coefs), factors, Sparse.of(adjacency), by_power)

    def state(self, past: Floats) -> Floats:
        """Return (lag, node) values as the rows of a run."""
        return np.hstack([past, past @ self.factors.T])

    def run_forward(self, run: Floats, steps: int) -> None:
        """Fill in the first so many rows of a run."""
        _run_forward(self, run, steps)

    def run_back(self, effects: Floats, steps: int) -> None:
        """Carry derivatives by the rows of a run back through its first so many steps, in place."""
        _run_back(self, effects, steps)

    def growth(self, state: Floats, steps: int) -> float:
        """Run on from a state, in place. Return the mean factor by which it grew in a step."""
        nodes, lags = self.factors.shape[1], len(state)
        logarithm = -np.log(np.linalg.norm(state[:, :nodes]) or 1.0)
        run = np.empty((RESCALED_EVERY + lags, state.shape[1]))
        for _ in range(steps // RESCALED_EVERY):
            run[RESCALED_EVERY:] = state
            self.run_forward(run, RESCALED_EVERY)
            if not (size := np.linalg.norm(run[:lags, :nodes])):
                return 0.0
            state[:], logarithm = run[:lags] / size, logarithm + np.log(size)
        return float(np.exp(logarithm / steps))


@kernel
def _run_forward(process: Process, run: Floats, steps: int) -> None:
    coefs, factors, adjacency, c = process
    nodes, flat = factors.shape[1], run.reshape(run.size)
    stages = np.empty((2, nodes))
    for step in range(steps - 1, -1, -1):
        stages[:] = 0.0
        for power in range(len(c) - 1, -1, -1):  # Horner's rule
            stage = stages[power % 2]
            stage[:] = 0.0
            if power < len(c) - 1:
                _add_product(adjacency, stages[1 - power % 2], stage)
            for lag in range(c.shape[1]):
                _add_multiple(c[power, lag], run[step + 1 + lag, :nodes], stage)
        _add_product(coefs, flat[(step + 1) * run.shape[1] :], stages[0])
        run[step] = 0.0
        _add_multiple(1.0, stages[0], run[step])
        for factor in range(len(factors)):
            total = 0.0
            for node in range(nodes):
                total += factors[factor, node] * stages[0, node]
            run[step, nodes + factor] = total


@kernel
def _run_back(process: Process, effects: Floats, steps: int) -> None:
    coefs, factors, adjacency, c = process
    nodes, flat = factors.shape[1], effects.reshape(effects.size)
    for step in range(steps):
        effect = effects[step, :nodes]
        for factor in range(len(factors)):
            _add_multiple(effects[step, nodes + factor], factors[factor], effect)
        _add_transposed_product(coefs, effect, flat[(step + 1) * effects.shape[1] :])
        for power in range(len(c)):
            if power:
                effect, lower = np.zeros(nodes), effect
                _add_transposed_product(adjacency, lower, effect)
            for lag in range(c.shape[1]):
                _add_multiple(c[power, lag], effect, effects[step + 1 + lag])


@subkernel
def _add_multiple(weight: float, values: Floats, total: Floats) -> None:
    for place in range(len(values) if weight else 0):
        total[place] += weight * values[place]


@subkernel
def _add_product(matrix: Sparse, vector: Floats, total: Floats) -> None:
    indptr, indices, data = matrix
    for row in range(len(indptr) - 1):
        own = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            own += data[entry] * vector[indices[entry]]
        total[row] += own


@subkernel
def _add_transposed_product(matrix: Sparse, vector: Floats, total: Floats) -> None:
    indptr, indices, data = matrix
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            total[indices[entry]] += data[entry] * vector[row]
