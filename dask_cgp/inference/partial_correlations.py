"""Which nodes' shocks are linked, given all the others: a Gaussian graphical model of residuals.

With many steps for each node, the partial correlations come from the inverse covariance. With
fewer, each node is regressed on those others that stepwise regression is sure of (Meinshausen and
Buhlmann 2006, Ann. Statist. 34(3)). Either way a standard error is at least the sandwich's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dask_cgp.engine.problem import LaggedProblem
from dask_cgp.engine.rows import Rows, rows_of
from dask_cgp.estimators.interface import sample_of_rows
from dask_cgp.inference.stepwise import NOTEWORTHY_Z, Bars, stepwise_tests
from dask_cgp.numerics.arrays import Floats, Ints
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.signals import clipped_to_unit
from dask_cgp.numerics.significance import normal_scores
from dask_cgp.numerics.solvers.penalties import Mask, Penalty
from dask_cgp.numerics.term_columns import Columns

MOST_DENSE_NODES, STEPS_PER_NODE = 1000, 5
SAMPLED_NODES, SAMPLED_STEPS, SAMPLED_VALUES = 128, 1000, 2**22


@dataclass(frozen=True)
class Links:
    """Pairs of nodes, each once. Those that are left out have shown nothing."""

    first: Ints
    second: Ints
    correlation: Floats
    z: Floats


def partial_correlations(residuals: Floats) -> Links:
    """Test the pairs among (node, step) residuals."""
    unit = residuals - residuals.mean(axis=1, keepdims=True)
    unit /= unit.std(axis=1, keepdims=True).clip(1e-150)
    nodes, steps = unit.shape
    if nodes <= MOST_DENSE_NODES and steps >= STEPS_PER_NODE * nodes:
        return _given_all_others(unit)
    return _given_the_sure_ones(unit)


def _given_all_others(unit: Floats) -> Links:
    nodes, steps = unit.shape
    precision = np.linalg.inv(unit @ unit.T / steps + 1e-10 * np.eye(nodes))
    roots, (first, second) = np.sqrt(precision.diagonal()), np.triu_indices(nodes, 1)
    correlation = (-precision / np.outer(roots, roots))[first, second].clip(-1 + 1e-12, 1 - 1e-12)
    squares = (precision / roots[:, None] @ unit) ** 2  # of what the others leave of each
    fourth = (squares @ squares.T / steps)[first, second] / (1 + 2 * correlation**2)
    # Regression on so many others blurs a pair's shared outliers, so the excess is raised again.
    inflation = 1 + (fourth - 1).clip(0) / (1 - nodes / steps) ** 2
    t = correlation * np.sqrt((steps - nodes) / (1 - correlation**2) / inflation)
    return Links(first, second, correlation, normal_scores(t, steps - nodes))


def _given_the_sure_ones(unit: Floats) -> Links:
    nodes, steps = unit.shape
    ones, nothing = np.ones(nodes), csr_array((nodes, nodes))
    design = WideDesign.on_signal(unit, unit, ones)
    rows, others = (
        rows_of(design, "Sharing the residuals"),
        Mask(sparse.eye_array(nodes, format="csr"), False),
    )
    given = (
        Penalty(ones[None], ones, nothing, others),
        Bars(Columns(1, nodes), np.full(nodes, steps), 1),
        0 * ones,
        ones,
    )

    def tests(members: csr_array) -> tuple[csr_array, csr_array]:
        table = np.hstack(rows.map("Testing links", stepwise_tests, members, *given, beside=rows))
        places, z = tuple(table[:2].astype(np.int64)), normal_scores(table[2] / table[3], table[4])
        return csr_array((table[2], places), (nodes, nodes)), csr_array((z, places), (nodes, nodes))

    # What one end's regression found is tested from the other's too, and the weaker result counts.
    found = abs(tests(nothing)[1]) > NOTEWORTHY_Z
    members = csr_array(found + found.T, dtype=float)
    first, second = sparse.triu(members, 1).tocoo().coords
    if not len(first):
        return Links(first, second, np.empty(0), np.empty(0))
    weights, z = (np.array([m[first, second], m[second, first]]) for m in tests(members * 1e-9))
    sign = np.sign(z).sum(axis=0) // 2
    correlation = np.sqrt(weights.prod(axis=0).clip(0, 1))
    return Links(first, second, sign * correlation, sign * np.abs(z).min(axis=0))


def same_step_gain(problem: LaggedProblem, series: Rows, coefs: csr_array) -> float:
    """Return how much a node's error would fall, in its logarithm, given one other node's shock.

    It is the mean over a sample of the nodes, on the last steps, and counts only what is sure.
    """
    steps = min(SAMPLED_STEPS, max(SAMPLED_VALUES // problem.nodes, 100))
    sample = sample_of_rows(problem, SAMPLED_NODES)
    given = coefs, (sample, coefs[sample]), steps
    blocks = replace(series, reads_all=True).map("Comparing shocks", _best_matches, *given)
    squares, lengths = zip(*blocks, strict=True)
    best = np.max(squares, axis=0).clip(max=0.999)
    sure = best * lengths[0] > 2 * np.log(20 * problem.nodes)
    return float(-np.mean(np.log1p(-best * sure)))


def _best_matches(
    design: WideDesign, targets: Ints, coefs: csr_array, sample: tuple[Ints, csr_array], steps: int
) -> tuple[Floats, int]:
    """Return each sampled node's highest squared correlation with these others, and the steps."""
    unit = _last_residuals(design, targets, coefs, steps)
    squares = (_last_residuals(design, *sample, steps) @ unit.T) ** 2
    return (squares * (sample[0][:, None] != targets)).max(axis=1), unit.shape[1]


def _last_residuals(design: WideDesign, targets: Ints, coefs: csr_array, steps: int) -> Floats:
    return clipped_to_unit(
        design.residuals(targets, coefs)[:, np.flatnonzero(design.live)[-steps:]]
    )
