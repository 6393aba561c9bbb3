"""What the tests of own lags, delays and factors share. The `free` fixture has their model."""

import numpy as np

import dask_cgp as cgp

NODES, UNITS = 16, np.linspace(0.5, 4, 16)


def dense_filters(model):
    """Return the whole VAR, with the factors' low-rank part added."""
    matrices = np.array([matrix.toarray() for matrix in cgp.filters(model)])
    if "factor_weights" in model:
        columns = (
            model[f"loading_{name}"].values for name in ("lag", "target", "factor", "weight")
        )
        for lag, target, factor, weight in zip(*columns, strict=True):
            matrices[lag - 1, target] += weight * model["factor_weights"].values[factor]
    return matrices
