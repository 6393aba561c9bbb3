"""Standard errors that take whole runs as the unit, where the weights differ from run to run.

The tests of edges speak of the runs at hand. To compare two groups of subjects, one must also allow
for which subjects were drawn. That variance comes from leaving out one run at a time (MacKinnon,
Nielsen and Webb 2023, J. Appl. Econometrics 38(5)).
"""

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.estimators.interface import Estimate
from dask_cgp.inference.edge_tests import Evidence, beside_terms
from dask_cgp.inference.stepwise import partialled
from dask_cgp.numerics.arrays import ROUNDING, TINY, Floats, Ints
from dask_cgp.numerics.moments.time_blocks import WideDesign
from dask_cgp.numerics.significance import LEVEL, SURE_Z


def with_run_errors(estimate: Estimate, evidence: Evidence) -> Estimate:
    """Record those errors if runs differ beyond chance, in one edge or in all the sure ones."""
    tests, runs = evidence.tests, evidence.search.runs
    held = tests.places(estimate.free_coefs(evidence.search.problem))
    held = np.sort(held[evidence.sources[held] < tests.layout.nodes])
    if runs is None or (count := len(np.unique(runs))) < 2 or not evidence.is_edge[held].any():
        return estimate
    given = tests.matrix(np.isin(np.arange(len(tests.z)), held)), tests.matrix(tests.sure), runs
    between, within = np.hstack(evidence.series.map("Comparing runs", _variances, *given))
    # Where runs are alike, this is about chi-squared.
    spread, edges = (count - 1) * between / within.clip(TINY), evidence.is_edge[held]
    sure = spread[evidence.q_values(held) <= LEVEL]
    in_one = special.chdtrc(count - 1, spread[edges]).min() < LEVEL / edges.sum()
    in_all = special.chdtrc((count - 1) * len(sure), sure.sum()) < special.ndtr(-SURE_Z)
    if not (in_one or in_all):
        return estimate
    errors, sampled = tests.errors.copy(), count / (np.ptp(runs) + 1)
    errors[held] = np.sqrt(errors[held] ** 2 + sampled * (between - within).clip(0))
    return beside_terms(estimate, evidence, run_error=errors).noting({"runs_compared": count})


def _variances(
    series: WideDesign, targets: Ints, terms: csr_array, sure: csr_array, runs: Ints
) -> Floats:
    """Return each weight's variance with runs as the unit, and with steps as the unit."""
    starts = np.flatnonzero(series.live)[np.flatnonzero(np.diff(runs, prepend=-1))]
    variances = np.zeros((2, terms.nnz))
    for row, target in enumerate(targets.tolist()):
        own = slice(*terms.indptr[row : row + 2])
        held = sure.indices[slice(*sure.indptr[row : row + 2])]
        sources, residual, _ = partialled(series, target, held, terms.indices[own])
        scores = sources * residual
        powers, totals, squares = (
            np.add.reduceat(values, starts, axis=1) for values in (sources**2, scores, scores**2)
        )
        whole = powers.sum(axis=1, keepdims=True).clip(TINY)
        others = (whole - powers).clip(ROUNDING * whole)
        variances[0, own] = ((totals / others) ** 2).sum(axis=1) * (1 - 1 / len(starts))
        variances[1, own] = (squares / others / whole).sum(axis=1) * (1 - 1 / len(starts))
    return variances
