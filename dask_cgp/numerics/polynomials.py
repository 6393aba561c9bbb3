"""The graph filters `P_i(A, c) = sum_j c[i - 1, j] A^j`, and what they do to signals.

A signal is a (node, column) array, and `past[i - 1]` is the signal i steps back.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.sparse import add_product

# Higher powers of A are so nearly dependent on these that fitting them only adds noise.
HIGHEST_POWER = 8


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
    """Lay the free entries out as c, with the first filter fixed to A itself."""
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
