"""What a calibrated test cannot rule out. Doubts stand beside an edge, and never alter the model.

The q-value says that the source's past helps to predict the target. It does not say that another
series would not do as well, that no hidden cause drives both, or that the link lasts.
"""

import numpy as np
from scipy.sparse import csr_array

from dask_cgp.estimators.interface import Constraints, Estimate
from dask_cgp.inference.common_causes import common_causes
from dask_cgp.inference.edge_tests import Evidence
from dask_cgp.inference.partialling import Regressions, partialled, regressions
from dask_cgp.inference.run_errors import RunErrors
from dask_cgp.inference.stand_ins import Swaps, look_alikes
from dask_cgp.model import Doubt
from dask_cgp.numerics.arrays import TINY, Flags, Floats, Ints
from dask_cgp.numerics.jit import kernel, subkernel
from dask_cgp.numerics.members import Members
from dask_cgp.numerics.moments.row_design import Design
from dask_cgp.numerics.moments.wide_design import WideDesign
from dask_cgp.numerics.significance import LEVEL, SURE_Z
from dask_cgp.numerics.solvers.penalties import Penalty
from dask_cgp.numerics.term_columns import Columns

# An edge rests on a few steps if so many carry most of its weight, and the others leave it unsure.
# The tests themselves reject one that rests on two.
FEW_STEPS = 3
NO_STAND_INS = np.empty((3, 0), int)  # as rows of the target, the source and the stand-in


def with_doubts(
    estimate: Estimate, evidence: Evidence, constraints: Constraints, runs: RunErrors | None
) -> Estimate:
    """Examine the estimate's edges that pass at the usual false discovery rate."""
    tests, problem = evidence.tests, evidence.search.problem
    held = tests.places(estimate.free_coefs(problem))
    listed = evidence.best_of_pairs(held[evidence.q_values(held) <= LEVEL], np.abs(evidence.z))
    listed, doubts, stand_ins = np.sort(listed), np.zeros(len(listed), int), NO_STAND_INS
    if len(listed):
        doubts, stand_ins = _examined(evidence, listed, constraints)
    if runs:
        doubts |= Doubt.RUNS_DIFFER * runs.are_unsure(tests, listed)
    doubted = listed[doubts > 0]
    return estimate.noting(
        {},
        doubted_target=("doubted", tests.targets[doubted]),
        doubted_source=("doubted", evidence.sources[doubted]),
        doubted_for=("doubted", doubts[doubts > 0]),
        **{
            f"stand_in_{name}": ("stand_in", nodes)
            for name, nodes in zip(("target", "source", "node"), stand_ins, strict=True)
        },
    )


def _examined(evidence: Evidence, listed: Ints, constraints: Constraints) -> tuple[Ints, Ints]:
    """Return each edge's doubts, and rows of the target, source and node of each stand-in."""
    tests, problem, scores = evidence.tests, evidence.search.problem, np.zeros(len(evidence.z))
    scores[listed] = (tests.weights / tests.errors)[listed]
    given = (
        tests.matrix(scores),
        tests.matrix(tests.sure),
        evidence.search.tested.penalty(problem, constraints),
        (look_alikes(evidence, np.unique(evidence.sources[listed])),),  # So it is not cut by row.
        tests.layout,
        problem.row_steps,
    )
    blocks = evidence.rows.map("Weighing doubts", _examine_rows, *given, beside=evidence.series)
    doubts, stand_ins = map(np.hstack, zip(*blocks, strict=True))
    causes = common_causes(evidence, listed)
    doubts |= Doubt.COMMON_CAUSE * causes.both_ways | Doubt.BORROWED * causes.borrowed
    return doubts | Doubt.LIKE_MOST * causes.like_most, stand_ins


def _examine_rows(
    design: Design,
    targets: Ints,
    series: WideDesign,
    listed: csr_array,
    sure: csr_array,
    penalty: Penalty,
    alike: tuple[csr_array],
    layout: Columns,
    steps: Ints,
) -> tuple[Ints, Ints]:
    (edges, t), held = Members.and_values(listed), Members.of(sure)
    doubts, rows = np.zeros(len(t), int), np.flatnonzero(edges.sizes)
    if not rows.size:
        return doubts, NO_STAND_INS
    in_one_period, on_few = np.zeros((2, len(t)), bool)
    terms = held.of_rows(rows), edges.of_rows(rows)
    for own, entries, batch in regressions(series, targets[rows], *terms):
        sizes = held.sizes[rows[own]], steps[targets[rows[own]]].astype(np.int64)
        _find_passing(batch, *sizes, in_one_period[entries], on_few[entries])
    doubts |= Doubt.ONE_PERIOD * in_one_period | Doubt.FEW_STEPS * on_few
    swaps = Swaps(design, layout, targets, steps, held, penalty, alike[0])
    edge, nodes = swaps.stand_ins(edges.rows, edges.indices, t)
    doubts[edge] |= Doubt.STAND_INS
    sources = layout.split(edges.indices[edge])[1]
    return doubts, np.array([targets[edges.rows[edge]], sources, nodes])


@kernel
def _find_passing(
    rows: Regressions, held: Ints, steps: Ints, in_one_period: Flags, on_few: Flags
) -> None:
    """Flag the edges that rest on one half of their row's steps, and those that rest on a few."""
    edge = 0
    for row in range(len(steps)):
        left, weights, spans = partialled(rows, row)
        count, residual = 0, left[len(weights)]
        for span in spans:
            count += span[1] - span[0]
        # On fewer steps, a half would be fitted exactly.
        for place in range(len(weights) if count > 2 * held[row] + FEW_STEPS else 0):
            source, weight, half = left[place], weights[place], count // 2
            early, early_error = _slope(source[:half], residual[:half], weight)
            late, late_error = _slope(source[half:count], residual[half:count], weight)
            differs = abs(early - late) > SURE_Z * np.hypot(early_error, late_error)
            is_unsure = early < SURE_Z * early_error or late < SURE_Z * late_error
            in_one_period[edge + place] = differs and is_unsure
            # A sample of a long record cannot tell how many steps there are to rest on.
            if count >= steps[row]:
                on_few[edge + place] = _rests_on_few(source[:count], residual[:count], weight)
        edge += len(weights)


@subkernel
def _slope(source: Floats, residual: Floats, weight: float) -> tuple[float, float]:
    """Return an edge's weight on these steps, in the direction of its own, and its robust error."""
    power, total, squares = 0.0, 0.0, 0.0
    for step in range(len(source)):
        score = source[step] * residual[step]
        power, total, squares = power + source[step] ** 2, total + score, squares + score**2
    slope = (total + weight * power) * np.sign(weight) / max(power, TINY)
    return slope, np.sqrt(squares) / max(power, TINY)


@subkernel
def _rests_on_few(source: Floats, residual: Floats, weight: float) -> bool:
    largest, sign = np.full(FEW_STEPS, -np.inf), np.sign(weight)  # The least of them is first.
    rest, squares = 0.0, 0.0
    for step in range(len(source)):
        product = sign * source[step] * (residual[step] + weight * source[step])
        if product > largest[0]:
            product, largest[0] = largest[0], product
            for place in range(1, FEW_STEPS):
                pair = largest[place - 1], largest[place]
                largest[place - 1], largest[place] = min(pair), max(pair)
        if step >= FEW_STEPS:
            rest, squares = rest + product, squares + product**2
    return rest < min((rest + largest.sum()) / 2, SURE_Z * np.sqrt(squares))
