"""Products of the terms `A^j x[k - i]`, from which the residuals under any c follow."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.jit import kernel
from dask_cgp.numerics.polynomials import all_terms


@dataclass(frozen=True)
class TermProducts:
    products: Floats  # (node, term, term): means over time, in the order of `all_terms`

    @classmethod
    def from_upper(cls, products: Floats) -> Self:
        return cls(np.triu(products) + np.triu(products, 1).swapaxes(1, 2))

    def mean_squares(self, c: Floats) -> Floats:
        """Return each node's mean squared residual."""
        lag, power = all_terms(len(c))
        return self._mean_squares(np.append(1.0, -c[lag[1:] - 1, power[1:]]))

    def signal_spreads(self, c: Floats) -> Floats:
        """Return each node's root mean square in H, the prediction being `U + A H`."""
        lag, power = all_terms(len(c))
        raised = np.pad(c, ((1, 0), (0, 1)))[lag, power + 1]
        return np.sqrt(self._mean_squares(raised))

    def _mean_squares(self, combination: Floats) -> Floats:
        return np.maximum(self.products @ combination @ combination, 0.0)


def own_past_errors(own: Floats) -> Floats:
    """Return what each node's autoregression leaves, from (node, lag 0..M, lag 0..M) products."""
    weights = np.linalg.pinv(own[:, 1:, 1:], hermitian=True) @ own[:, 1:, :1]
    return np.maximum(own[:, 0, 0] - (own[:, :1, 1:] @ weights).ravel(), 0.0)


@kernel
def add_node_products(products: Floats, top: int, left: int, these: Floats, those: Floats) -> None:
    """Add `these[a, n] @ those[b, n]` to `products[n, top + a, left + b]`."""
    for node in range(len(products)):
        for a in range(len(these)):
            this = these[a, node]
            for b in range(len(those)):
                that, total = those[b, node], 0.0
                for k in range(this.size):
                    total += this[k] * that[k]
                products[node, top + a, left + b] += total
