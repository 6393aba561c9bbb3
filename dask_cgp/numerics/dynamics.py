"""A process as plain arrays: its next step, and whether it is stable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.polynomials import horner_stages, mode_radius
from dask_cgp.numerics.sparse import add_product

LARGEST_EIGENPROBLEM = 400


@dataclass(frozen=True)
class Dynamics:
    """Either A with c, or one matrix per lag. Powers of A are never formed."""

    matrices: Sequence[csr_array]
    c: Floats | None

    @property
    def lags(self) -> int:
        return len(self.matrices if self.c is None else self.c)

    @property
    def nodes(self) -> int:
        return self.matrices[0].shape[0]

    def step(self, past: Floats) -> Floats:
        """Predict from (lag, node) or (lag, node, column) signals, the latest first."""
        if self.c is not None:
            return horner_stages(self.matrices[0], self.c, past)[0]
        total = np.zeros(past.shape[1:])
        for matrix, signal in zip(self.matrices, past, strict=True):
            add_product(total, matrix, signal)
        return total

    def spectral_radius(self) -> float:
        """Return the factor by which a disturbance grows each step. Below 1 is stable.

        Exact for a small process. A large one is run: to a few percent, and closer near 1.
        """
        width = self.lags * self.nodes
        if self.c is not None and self.nodes <= LARGEST_EIGENPROBLEM:
            return mode_radius(np.linalg.eigvals(self.matrices[0].toarray()), self.c)
        if self.c is None and width <= LARGEST_EIGENPROBLEM:
            top = np.hstack([matrix.toarray() for matrix in self.matrices])
            companion = np.vstack([top, np.eye(width - self.nodes, width)])
            return float(np.abs(np.linalg.eigvals(companion)).max())
        past = np.random.default_rng(0).standard_normal((self.lags, self.nodes))
        self._growth(past, 40)
        radius = self._growth(past, 40)
        return self._growth(past, 600) if 0.9 < radius < 1.1 else radius

    def _growth(self, past: Floats, steps: int) -> float:
        logarithm = 0.0
        for _ in range(steps):
            past /= np.linalg.norm(past) or 1.0
            past[0], past[1:] = self.step(past), past[:-1].copy()
            if not (size := np.linalg.norm(past)):
                return 0.0
            logarithm += np.log(size)
        return float(np.exp(logarithm / steps))
