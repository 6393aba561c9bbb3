"""Refuse at once what cannot fit in a worker's memory."""

import math

from dask_cgp.engine.execution import worker_memory
from dask_cgp.engine.folds import BLOCKS
from dask_cgp.errors import InputError
from dask_cgp.options import FitOptions, is_auto

# Workers pause at 80% of their limit.
USABLE_SHARE = 0.75


def dense_node_limit(options: FitOptions) -> int:
    """Return the most nodes for which the moments and the dense iterates fit one worker."""
    lags = 3 if is_auto(options.lags) else int(options.lags)
    moments = (lags + 1) * (BLOCKS if options.holds_out else 1) + (lags**2 + lags + 1) * 3
    matrices = moments + 8 * lags + 12
    return math.isqrt(int(USABLE_SHARE * worker_memory() / (8 * matrices)))


def check_fits(nodes: int, options: FitOptions) -> None:
    if options.is_dense and nodes > (limit := dense_node_limit(options)):
        cause = 'a_from="commutator"' if options.method == "simplified" else repr(options.method)
        raise InputError(
            f"{cause} works on dense matrices, and a worker's {worker_memory() / 2**30:.1f} GiB "
            f"hold those of {limit:,} nodes, not {nodes:,}. The methods refined, simplified and "
            "lasso_var scale further."
        )
