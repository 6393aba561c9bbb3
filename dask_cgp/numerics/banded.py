"""The diagonal of a banded matrix's inverse."""

import numpy as np

from dask_cgp.numerics.arrays import Floats
from dask_cgp.numerics.jit import kernel


def inverse_diagonal(factor: Floats) -> Floats:
    """Return it from the lower factor that `scipy.linalg.cholesky_banded` gives."""
    band = np.zeros(factor.shape[::-1])
    _invert_within_band(factor.T.copy(), band)
    return band[:, 0]


@kernel
def _invert_within_band(factor: Floats, band: Floats) -> None:
    """Entries within the band need only later ones within it (Takahashi, Fagan and Chin 1973).

    Both tables have a row for each column of the matrix, from its diagonal down.
    """
    for column in range(len(band) - 1, -1, -1):
        width = min(band.shape[1], len(band) - column)
        for below in range(width - 1, -1, -1):
            total = 1.0 / factor[column, 0] if below == 0 else 0.0
            for other in range(1, width):
                total -= (
                    factor[column, other] * band[column + min(below, other), abs(below - other)]
                )
            band[column, below] = total / factor[column, 0]
