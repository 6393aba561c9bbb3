"""What is known of the graph before the fit, turned from labels into positions."""

import numpy as np

from dask_cgp.errors import listing, warn
from dask_cgp.estimators.prior import Prior
from dask_cgp.numerics.twins import first_copies
from dask_cgp.prepare.panel import Panel
from dask_cgp.prepare.problem import Prepared


def build_prior(panel: Panel, prepared: Prepared) -> Prior:
    # Copies can share an edge in any proportion, and rounding would decide which.
    firsts = first_copies(prepared.problem.fingerprints())
    is_copy = firsts != np.arange(len(firsts))
    if is_copy.any():
        names = panel.names(prepared.nodes.used)
        pairs = (f"{names[copy]} of {names[firsts[copy]]}" for copy in np.flatnonzero(is_copy))
        warn(
            f"Some series are copies of others ({listing(pairs)}). Their influence cannot be "
            "told apart, and is credited to the first."
        )
    return Prior(np.where(is_copy, np.inf, 1.0))
