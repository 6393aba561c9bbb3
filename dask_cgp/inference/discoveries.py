"""Add to a model the terms that its tests are sure of, and that its penalty left out."""

from dataclasses import replace

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from dask_cgp.estimators.interface import Estimate, Request, Terms
from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.numerics.arrays import ROUNDING, Flags, Floats, Ints
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.significance import LEVEL, bonferroni
from dask_cgp.numerics.solvers.working_set import least_squares
from dask_cgp.numerics.sparse_rows import one_above_another, with_rows

# A term joins at twice the usual false discovery rate, so that a list at that rate is whole.
JOINS_AT = 2 * LEVEL
# The least share of its weight that it joins with, as none would leave it out. Ablation: "garrote".
LEAST_WEIGHT_SHARE = 0.2


def with_discoveries(estimate: Estimate, evidence: Evidence, request: Request) -> Estimate:
    search, tests, noise = evidence.search, evidence.tests, estimate.noise_variance.copy()
    problem, coefs = search.problem, estimate.free_coefs(search.problem)
    assert problem.factors is not None
    lacking = _called_for(evidence, has_delays=isinstance(request.fits, Terms))
    if request.constraints.is_topology:
        terms = np.flatnonzero(evidence.is_edge & np.isin(evidence.lags, search.fitted.delays))
        lacking[evidence.best_of_pairs(terms, np.abs(evidence.z))] = True
    lacking[tests.places(coefs)] = False
    if not (changed := np.unique(tests.targets[lacking])).size:
        return estimate
    free = abs(coefs).multiply(search.fitted.penalty(problem, request.constraints).reductions)
    given = coefs[changed], tests.matrix(lacking * _garrote(evidence))[changed], free[changed]
    rows = problem.free_rows(estimate.later_dynamics).only(changed)
    refits, errors = zip(*rows.map("Adding edges", _join, *given), strict=True)
    if estimate.thresholds is None:
        noise[changed] = np.concatenate(errors)
    coefs = with_rows(coefs, changed, one_above_another(refits))
    return replace(estimate, noise_variance=noise).with_free_coefs(coefs, problem.factors)


def _called_for(evidence: Evidence, has_delays: bool) -> Flags:
    """Flag the discovered edges, and the own lags that are beyond doubt.

    So must a delayed edge be, in a model that has no delays of its own.
    """
    fitted, lags = evidence.search.fitted, evidence.lags
    allowed, found = np.flatnonzero(np.isin(lags, fitted.delays)), np.zeros(len(lags), bool)
    found[allowed] = evidence.q_values(allowed) <= JOINS_AT
    # Of a pair that was discovered, only the delays that pass Benjamini and Hochberg's bar join.
    share = len(np.unique(evidence.pairs[found])) / max(evidence.possible, 1)
    found &= 2 * special.ndtr(-np.abs(evidence.z)) <= JOINS_AT * share * (1 + ROUNDING)
    if not has_delays:
        found &= (lags == 1) | evidence.beyond_doubt
    reach = max(fitted.lags if fitted.own_delays else 0, fitted.own_orders.max())
    is_own = (evidence.sources == evidence.tests.targets) & (lags <= reach)
    return found | is_own & evidence.beyond_doubt


def _garrote(evidence: Evidence) -> Floats:
    """Return the share of its weight that each term would join with (Breiman 1995).

    Cross-validation did without these terms, so in full they would predict worse.
    """
    shares = 1 - bonferroni(evidence.possible) ** 2 / (evidence.z**2).clip(ROUNDING)
    return shares.clip(LEAST_WEIGHT_SHARE)


def _join(
    design: Design, targets: Ints, coefs: csr_array, shares: csr_array, free: csr_array
) -> tuple[csr_array, Floats]:
    """Give new terms these shares of their least-squares weights, and refit the `free` ones."""
    new = least_squares(design, targets, coefs, shares + free)[0].multiply(shares)
    return least_squares(design, targets, coefs + new, free)
