"""What the tests of outside drivers share. The `driven` fixture has their data."""

import dask_cgp as cgp

EXACT = {"method": "lasso_var", "lags": 2, "lambda1": 0.0, "detrend": None, "tol": 1e-9}
STEPS, AHEAD = 600, 5


def pairs(model):
    table = cgp.edges(model, fdr=0.05)
    return set(zip(table["source"], table["target"], strict=True))
