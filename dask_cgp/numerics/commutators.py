"""One matrix X, pulled towards commuting with others that are held fixed.

    minimise   tr(X G X') / 2  -  tr(B X')  +  lambda3 sum_j |X R_j - R_j X|^2  [+ a lasso penalty]

The commutators couple the rows, so this is not row-separable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csr_array

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.gram_design import GramDesign
from dask_cgp.numerics.penalty import Penalty
from dask_cgp.numerics.rows import RowFit, solve_rows
from dask_cgp.numerics.sparse import product

Matrix: TypeAlias = Floats | csr_array
# Above this share of non-zeros, BLAS beats the sparse product.
DENSE_FROM = 0.1


def times(left: Matrix, right: Matrix) -> Floats:
    """Return the product as a dense matrix, by the cheapest way."""
    if sparse.issparse(left) and left.size < DENSE_FROM * left.shape[0] ** 2:
        return product(csr_array(left), dense(right))
    if sparse.issparse(right) and right.size < DENSE_FROM * right.shape[0] ** 2:
        return product(csr_array(right.T), dense(left).T).T
    return dense(left) @ dense(right)


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def commutator(one: Matrix, other: Matrix) -> Floats:
    return times(one, other) - times(other, one)


def inner(one: Floats, other: Floats) -> float:
    return float(np.einsum("ij,ij->i", one, other).sum(dtype=float))


def commutator_norms(matrix: Matrix, others: Sequence[Matrix]) -> float:
    """Return the summed squared Frobenius norms of the commutators with each of `others`."""
    return sum(inner(*[commutator(matrix, other)] * 2) for other in others)


@dataclass(frozen=True)
class BlockProblem:
    gram: Floats
    linear: Floats
    others: Sequence[Matrix]
    lambda3: float

    def improve_dense(self, start: Floats, steps: int, shrink: float = 0.0) -> Floats:
        """Take conjugate-gradient steps, until the residual is `shrink` times what it was."""
        residual = self.linear - start @ self.gram - self._pull(start)
        if not (size := np.abs(residual).max()):
            return start
        # Only a correction is sought, so single precision limits one call's gain, not the answer.
        unit = self.gram.diagonal().max() + self._mean_curvature()
        single = BlockProblem(
            (self.gram / unit).astype(np.float32),
            (residual / size).astype(np.float32),
            [other.astype(np.float32) for other in self.others],
            float(self.lambda3 / unit),
        )
        eased = self.gram / unit + (self._mean_curvature() / unit + 1e-6) * np.eye(len(start))
        inverse = linalg.inv(eased, assume_a="pos", check_finite=False).astype(np.float32)
        return start + size / unit * single._conjugate_gradients(inverse, steps, shrink).astype(
            float
        )

    def improve_sparse(self, start: csr_array, penalty: Penalty, tol: float) -> RowFit:
        """Take one step: the commutators are replaced by a round bowl that lies above them."""
        tangent = self.linear - self._pull(start)
        curvature, rows = 2 * self._mean_curvature(), np.arange(len(self.gram))
        while True:
            gram = self.gram + curvature * np.eye(len(rows))
            cross = tangent + curvature * start
            power = np.einsum("ij,ij->i", cross, cross) / gram.diagonal().min()
            (fit,) = solve_rows(GramDesign(gram, cross, power), rows, penalty, tol, start)
            move = fit.coefs - start
            length = move.data @ move.data
            needed = 2 * self.lambda3 * commutator_norms(move, self.others) if curvature else 0.0
            if needed <= curvature * length:
                return fit
            curvature = max(2 * curvature, needed / length)

    def solve_sparse(
        self, start: csr_array, penalty: Penalty, tol: float, steps: int
    ) -> tuple[RowFit, bool]:
        """Repeat `improve_sparse`, with momentum. Say also whether it came to rest."""
        last, ahead, streak = start, start, 0
        curvature = self.gram.diagonal().max() + 2 * self._mean_curvature()
        enough = tol * max(penalty.levels.min(), 1e-4 * np.abs(self.linear).max()) / curvature
        for _ in range(steps):
            fit = self.improve_sparse(ahead, penalty, tol / 10)
            if abs(fit.coefs - ahead).max() <= enough:
                return fit, True
            overshot = (ahead - fit.coefs).multiply(fit.coefs - last).sum() > 0
            streak = 0 if overshot else streak + 1
            last, ahead = fit.coefs, fit.coefs + streak / (streak + 3) * (fit.coefs - last)
        return fit, False

    def _pull(self, matrix: Matrix) -> Floats:
        """Return the commutator term's gradient, which is linear in the matrix."""
        total = np.zeros_like(self.gram)
        for other in self.others if self.lambda3 else ():
            total += commutator(commutator(matrix, other), other.T)
        return 2 * self.lambda3 * total

    def _mean_curvature(self) -> float:
        nodes = len(self.gram)
        spreads = ((other**2).sum() / nodes - (other.trace() / nodes) ** 2 for other in self.others)
        return float(4 * self.lambda3 * max(sum(spreads), 0.0))

    def _conjugate_gradients(self, preconditioner: Floats, steps: int, shrink: float) -> Floats:
        solution, residual = np.zeros_like(self.linear), self.linear.copy()
        direction = residual @ preconditioner
        energy = first = inner(residual, direction)
        for step in range(steps):
            bent = direction @ self.gram + self._pull(direction)
            if (curvature := inner(direction, bent)) <= 0:
                break
            solution += energy / curvature * direction
            if step == steps - 1:
                break
            residual -= energy / curvature * bent
            eased = residual @ preconditioner
            energy, before = inner(residual, eased), energy
            if energy <= max(shrink, 1e-5) ** 2 * first:
                break
            direction = eased + energy / before * direction
        return solution
